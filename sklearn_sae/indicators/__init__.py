"""Means, poverty measures, quantiles and inequality indices, as every estimator defines them."""

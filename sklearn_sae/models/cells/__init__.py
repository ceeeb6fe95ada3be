"""Synthetic estimators, and predictors that shrink the means of strata, domains or cells."""

"""Mixed models on arrays alone: no tables, frames or steps.

A ``Problem`` is some ``terms``, a ``design`` and one of the ``families``. Its ``Fit`` holds the
posterior of the coefficients and effects, which ``system`` solves for by one sparse factor. Every
model integrates over its variances through ``inference``, under the priors in ``parameters``.

``panel`` and ``marginal`` are faster solvers for one row per domain and period.
"""

"""Stepwise selection."""

import numpy as np

from ._base import Selection
from ._candidates import Chosen
from ._criterion import Criterion


class StepwiseSelection(Selection):
    """Add or drop one feature at a time, for as long as that improves the model's BIC or AIC.

    The search starts with no features. It goes by the mixed model's full likelihood, with the
    variances estimated anew for every set. The selector takes its model's place in a chain.

    Parameters
    ----------
    model : estimator
        ``EBLUP``, ``EBP``, ``LogisticEBP``, ``RobustEBLUP``, ``FayHerriot``, ``CountEBP``, or
        another area-level model of one indicator and period. It is cloned.
    criterion : {"bic", "aic"} or float, default="bic"
        What each coefficient must take off twice the negative log-likelihood: the log of the
        number of rows, 2, or this number.
    keep : list of str, optional
        Features that are always in the model.

    Attributes
    ----------
    selected_ : list of str
        The chosen features, in X's order. A categorical one is chosen with all its levels.
    model_ : estimator
        The model, fitted to those alone. Its own MSE takes them as given, so pass the selector
        to ``estimate``, whose bootstrap chooses again in each replicate.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_sae import EBLUP, datasets
    >>> from sklearn_sae.feature_selection import StepwiseSelection
    >>> data = datasets.make_nested_error(random_state=0)
    >>> X = data.X.assign(noise=np.random.default_rng(1).normal(size=len(data.X)), one=1.0)
    >>> StepwiseSelection(EBLUP()).fit(X, data.y).selected_
    ['x0', 'x1']
    """

    def _choose(self, criterion: Criterion) -> Chosen:
        chosen, seen = criterion.candidates.forced, set()
        while chosen not in seen:
            seen.add(chosen)
            changes = criterion.changes(chosen)
            if changes.min() < 0:
                # Of features that say the same, the first is taken, whatever the rounding.
                best = int(np.argmax(changes <= changes.min() * (1 - 1e-7)))
                chosen = tuple(sorted({*chosen} ^ {best}))
        return chosen

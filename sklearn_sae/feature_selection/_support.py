"""scikit-learn's way to ask a selector what it chose."""

from collections.abc import Sequence

import numpy as np
from sklearn.utils.validation import check_is_fitted


class Support:
    """For an estimator that notes the positions of the features that it keeps."""

    _chosen: Sequence[int]
    n_features_in_: int

    def get_support(self, indices: bool = False) -> np.ndarray:
        """Which features were kept.

        Parameters
        ----------
        indices : bool, default=False
            Give their positions instead of a mask.

        Returns
        -------
        ndarray
        """
        check_is_fitted(self)
        mask = np.isin(np.arange(self.n_features_in_), self._chosen)
        return np.flatnonzero(mask) if indices else mask

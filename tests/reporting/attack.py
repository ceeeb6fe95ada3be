"""What a reader can work out from a published table, written apart from the code that guards it."""

import numpy as np
from scipy.optimize import linprog


def ranges(totals, sizes=None):
    """The lowest and the highest value of each blank, given the sums and that none is negative.

    ``totals`` has a MultiIndex with "All". With ``sizes``, its outer level is a class.
    """
    labels = np.array(totals.index.tolist(), dtype=object)
    finest = labels[~(labels == "All").any(axis=1)]
    covers = ((labels[:, None] == finest) | (labels[:, None] == "All")).all(axis=2).astype(float)
    is_blank = totals.isna().to_numpy()
    known, values = covers[~is_blank], totals.to_numpy()[~is_blank]
    if sizes is not None:
        count = len(set(labels[:, 0]))
        known = np.vstack([known, covers.reshape(count, -1, len(finest)).sum(axis=0)])
        values = np.r_[values, sizes[: len(labels) // count]]

    def extreme(row, sign):
        found = linprog(sign * row, A_eq=known, b_eq=values)
        assert found.status in (0, 3), found.message
        return sign * found.fun if found.success else np.inf

    return (
        np.array([[extreme(row, 1), extreme(row, -1)] for row in covers[is_blank]]).reshape(-1, 2).T
    )

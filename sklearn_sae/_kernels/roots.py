"""A bracketed root search that the caller drives.

Numba cannot cache a kernel that takes a function, so the caller evaluates and this narrows::

    bracket = (a, f(a), b, f(b))            # opposite signs
    while not is_tight(bracket, 1e-12):
        x = next_point(bracket)
        bracket = narrow(bracket, x, f(x))
    root = bracket[2]
"""

from .jit import part

Bracket = tuple[float, float, float, float]


@part()
def next_point(bracket: Bracket) -> float:
    """The secant's zero, or the middle where that leaves the bracket."""
    a, fa, b, fb = bracket
    x = b - fb * (b - a) / (fb - fa)
    return x if ((a <= x) & (x <= b)) | ((b <= x) & (x <= a)) else 0.5 * (a + b)


@part()
def narrow(bracket: Bracket, x: float, fx: float) -> Bracket:
    """Take in ``f(x)``, damping a stale end as in Anderson and Bjorck (1973)."""
    a, fa, b, fb = bracket
    if fx == 0.0 or x == b:
        return x, fx, x, fx
    if (fx > 0.0) != (fb > 0.0):
        return b, fb, x, fx
    damping = 1.0 - fx / fb
    return a, fa * (damping if damping > 0.1 else 0.5), x, fx


@part()
def is_tight(bracket: Bracket, tolerance: float) -> bool:
    """Whether the ends agree within a relative tolerance."""
    return abs(bracket[0] - bracket[2]) <= tolerance * abs(bracket[2])

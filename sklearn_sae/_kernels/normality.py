"""Bins of the fixed part, and the residuals' moments in them, as each replicate's test needs."""

from .._arrays import FloatArray
from .jit import kernel, vector_kernel


@kernel
def place_edges(ordered: FloatArray, fewest: int, edges: FloatArray) -> int:
    """Fill in edges in the gaps nearest to equal counts, and say how many there are.

    An edge with fewer than ``fewest`` values before or after it is left out.
    """
    n, found, last = len(ordered), 0, 0
    least_gap = 1e-7 * (ordered[n - 1] - ordered[0])
    for j in range(len(edges)):
        wanted = (j + 1) * n / (len(edges) + 1)
        down = int(wanted)
        up = down + 1
        while down >= fewest and not ordered[down] - ordered[down - 1] > least_gap:
            down -= 1
        while up <= n - fewest and not ordered[up] - ordered[up - 1] > least_gap:
            up += 1
        if down < fewest and up > n - fewest:
            break
        at = up if down < fewest or (up <= n - fewest and up - wanted < wanted - down) else down
        if at - last >= fewest:
            edges[found] = (ordered[at - 1] + ordered[at]) / 2
            found += 1
        last = at
    return found


@vector_kernel
def bin_moments(
    residuals: FloatArray,
    fixed: FloatArray,
    edges: FloatArray,
    centre: float,
    unit: float,
    sums: FloatArray,
) -> tuple[float, float]:
    """With ``z = (residuals - centre) / unit``, the sums of its third and its fourth power.

    Column j of ``sums`` gets the count and the sums of z and its square, from bin j upwards.
    """
    scale = 1.0 / unit
    first = second = third = fourth = 0.0
    for i in range(len(residuals)):
        z = (residuals[i] - centre) * scale
        first, second = first + z, second + z * z
        third, fourth = third + z * z * z, fourth + z * z * z * z
    sums[0, 0], sums[1, 0], sums[2, 0] = len(residuals), first, second
    for j in range(len(edges)):
        edge, count, first, second = edges[j], 0.0, 0.0, 0.0
        for i in range(len(residuals)):
            is_above = 1.0 if fixed[i] > edge else 0.0
            z = (residuals[i] - centre) * scale * is_above
            count, first, second = count + is_above, first + z, second + z * z
        sums[0, j + 1], sums[1, j + 1], sums[2, j + 1] = count, first, second
    return third, fourth

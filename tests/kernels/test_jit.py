import numpy as np

from sklearn_sae._kernels.jit import kernel, vector_kernel


def test_plain_kernel_keeps_its_order_of_sums_under_a_vector_kernel():
    @kernel
    def undone(large, small):
        return (large + small) - large

    @vector_kernel
    def caller(values):
        return undone(values[0], values[1])

    assert caller(np.array([1e20, 1.0])) == 0.0
    assert undone.targetoptions["fastmath"] is False

import warnings

import pytest

from sklearn_sae import exceptions

# These tests forbid warnings, but use made-up weights or a far target, which rightly get one.
EXPECTED = {
    "test_mean_is_the_eblup_or_its_back_transform": "SizeWarning",
    "test_bootstrap_does_not_depend_on_row_order_threads_or_pickling": "SizeWarning",
    "test_benchmarked_estimates_and_intervals_stay_proportions": "TargetWarning",
}


@pytest.fixture(autouse=True)
def expected_warning(request):
    if kind := EXPECTED.get(request.node.originalname):
        warnings.simplefilter("ignore", getattr(exceptions, kind))

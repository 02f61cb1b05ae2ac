"""The whole call, on random models and spaces. The soak runs many more."""

import pytest

from test import whole_call


@pytest.mark.parametrize("seed", range(80))
def test_posterior_mean(seed):
    assert whole_call.check_mean(seed) in ("optimal", "infeasible")


@pytest.mark.parametrize("seed", range(30))
def test_with_the_variance(seed):
    assert whole_call.check_variance(seed) in ("optimal", "infeasible")

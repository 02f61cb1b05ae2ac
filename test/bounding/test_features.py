"""No bound on a function of features is ever above it, rounding included."""

import pytest
import torch

from botorch_palm._bounding.bounds.waves import WaveTaylor
from botorch_palm._bounding.choice.cascade import FIRST_HIGH_ORDER
from botorch_palm._bounding.choice.features import FeatureBounds
from test.bounding import features
from test.problems import KERNELS, STYLES, random_boxes


@pytest.mark.parametrize(("seed", "name"), list(enumerate(features.FEATURES)))
@pytest.mark.parametrize("kernel", [*KERNELS, "rq"])
def test_polynomials_lie_below_a_kernel_of_features(seed, name, kernel):
    assert features.check_features(seed, name, kernel, STYLES[seed % 4], 10) > 30


@pytest.mark.parametrize("shift", [0.0, 1e6])
@pytest.mark.parametrize("dim", [1, 3, 13])
def test_polynomials_lie_below_waves(dim, shift):
    made = features.Cosines(dim, dim, 30, shift)
    assert features.check_waves(made, random_boxes(dim, made, 40)) == 40


@pytest.mark.parametrize("name", ["circle", "products", "network"])
def test_the_error_of_features_is_of_second_order(name):
    made = features.OfFeatures(0, name, "rbf")
    bounds = FeatureBounds(made.leaf, {1})
    order = features.order_of(
        lambda b: bounds.under(FIRST_HIGH_ORDER, b)[1].polynomial, made, 4e-4
    )
    assert order == pytest.approx(2, abs=0.25)


def test_the_error_of_waves_is_of_fourth_order():
    made = features.Cosines(0, 3, 30)
    assert features.order_of(WaveTaylor(made.waves), made, 0.02) == pytest.approx(
        4, abs=0.25
    )


@pytest.mark.parametrize("name", ["circle", "products", "network"])
def test_gradient(name):
    made = features.OfFeatures(0, name, "matern52")
    boxes, steps = random_boxes(0, made, 10, (-3, 0)), 1e-6 * torch.eye(2).double()
    x = boxes.center
    value, gradient = made.leaf.value_and_gradient(x, boxes.case)
    differences = (made(x[:, None] + steps) - made(x[:, None] - steps)) / 2e-6
    assert value.numpy() == pytest.approx(made(x))
    assert gradient.numpy() == pytest.approx(differences, abs=1e-6)

"""Each bound's error shrinks with the box at the order that its docstring states."""

import math

import numpy as np
import pytest
import torch

from botorch_palm._bounding.bounds.spheres import Spheres
from test.bounding import checks
from test.bounding.shells import frame
from test.problems import boxes_of, random_sum

ORDERS = {
    "Analytic": 1,
    "TangentChord": 2,
    "Hermite": 4,
    "Mixture": 4,
    "Series": 4,
    "DirectedSeries": 3,
    "Dipole": 3,
}
TAYLOR_ORDERS = {"rbf": 3, "matern52": 2.5, "matern32": 1.5, "rq": 3}


@pytest.mark.parametrize(("name", "kernel"), checks.BOUNDS)
@pytest.mark.parametrize("seed", range(3))
def test_error_shrinks_at_the_stated_order(name, kernel, seed):
    made = random_sum(seed, kernel, dim=3)
    bound = checks.estimator(name, made.component())
    middles = np.random.default_rng(seed + 9).uniform(size=(30, 3))
    errors = []
    for half in (0.016 * made.lengthscale, 0.004 * made.lengthscale):
        boxes = boxes_of(middles - half, middles + half)
        s = checks.cube_points(boxes, made)
        truth = torch.tensor(made((boxes.center + boxes.half_width * s).numpy()))
        errors.append((truth - bound(boxes)(s)).amax(0))
    order = math.log((errors[0] / errors[1]).median(), 4)
    assert order == pytest.approx(ORDERS.get(name) or TAYLOR_ORDERS[kernel], abs=0.25)


@pytest.mark.parametrize("copies", [1, 2])
@pytest.mark.parametrize("kernel", list(TAYLOR_ORDERS))
def test_spheres_are_exact_to_second_order_at_a_minimum(kernel, copies):
    made = random_sum(4, kernel, dim=2)
    anchor = made.argmin(made.bounds[0] - 2, made.bounds[1] + 2)
    spheres = Spheres(frame(made, anchor))
    angles = np.linspace(0, 2 * np.pi, 20_000)
    circle = np.stack([np.cos(angles), np.sin(angles)], -1) * made.lengthscale
    # A Matérn sum is smooth only up to its nearest centre.
    nearest = np.linalg.norm((made.centers - anchor) / made.lengthscale, axis=1).min()
    largest = 0.2 if kernel == "rbf" else nearest / 2
    errors = [
        made(anchor + radius * circle).min()
        - float(spheres.lower_bounds(torch.tensor([radius]).double(), copies))
        for radius in (largest, largest / 4)
    ]
    assert math.log(errors[0] / errors[1], 4) > 2.5

"""No bound is ever above the function, rounding included."""

import numpy as np
import pytest
import torch
from flint import arb
from hypothesis import given
from hypothesis import strategies as st

from botorch_palm._bounding.algebra import moments
from botorch_palm._bounding.algebra.active_set import ActiveSet
from botorch_palm._bounding.algebra.minimization import lowest
from botorch_palm._bounding.bounds import mixture
from botorch_palm._bounding.bounds.radial import RadialBound
from botorch_palm._bounding.bounds.tangent import TangentChord
from botorch_palm._compiled.mean import CompiledComponent
from botorch_palm._compiled.restriction import restrict
from botorch_palm._rounding import EPS, accurate_sum
from test import oracle
from test.bounding import checks
from test.bounding.shells import check_shells, check_spheres
from test.problems import KERNELS, STYLES, boxes_of, random_boxes, random_sum, seeds, sums

SMOOTH = ["rbf", "matern32", "matern52", "rq"]


@pytest.mark.parametrize(("name", "kernel"), checks.BOUNDS)
@given(data=st.data(), seed=seeds)
def test_quadratic_lies_below_the_function(name, kernel, data, seed):
    made = data.draw(sums(kernel))
    assert checks.check_estimator(name, made, random_boxes(seed, made, 40)) > 0


@pytest.mark.parametrize(("name", "kernel"), checks.BOUNDS)
def test_bound_is_below_what_local_search_finds(name, kernel):
    for seed, style in enumerate(["plain", "interpolating", "cancelling"]):
        made = random_sum(seed, kernel, dim=seed + 2, style=style)
        boxes = random_boxes(seed, made, 12, exponents=(-6, 3))
        bounds = lowest(checks.estimator(name, made.component())(boxes)).tolist()
        for lower, upper, bound in zip(boxes.lower, boxes.upper, bounds, strict=True):
            best = made.argmin(lower.numpy(), upper.numpy(), samples=200, starts=1)
            assert bound <= made.exact(best.tolist())


@pytest.mark.parametrize(
    ("name", "kernel", "degree"),
    [
        ("DirectedSeries", "rbf", 2),
        ("Series", "rbf", 1),
        ("Series", "rbf", 2),
        ("Taylor", "matern52", 1),
    ]
    + [("Hermite", kernel, 2) for kernel in KERNELS],
)
def test_lower_degrees_for_many_columns(name, kernel, degree, monkeypatch):
    monkeypatch.setattr(moments, "_MAX_COLUMNS", {3: 0, 2: 9 * (degree - 1)})
    for seed, style in enumerate(["plain", "one term", "interpolating", "cancelling"]):
        made = random_sum(seed, kernel, dim=3, style=style)
        assert checks.check_estimator(name, made, random_boxes(seed, made, 100)) > 50


@pytest.mark.parametrize(
    ("name", "kernel"), [b for b in checks.BOUNDS if b[1] in SMOOTH[::2]]
)
def test_many_columns_and_terms(name, kernel):
    """Tables then come in several panels and blocks."""
    for seed, style in enumerate(["plain", "interpolating"]):
        made = random_sum(seed, kernel, dim=9, style=style, count=200)
        assert checks.check_estimator(name, made, random_boxes(seed, made, 8, (-3, 0))) > 4


@pytest.mark.parametrize(("name", "kernel"), checks.BOUNDS)
@pytest.mark.parametrize("size", [1e10, 1e100, 1e200, 1.7e308])
def test_huge_boxes_give_a_valid_bound_or_none(name, kernel, size):
    made = random_sum(0, kernel)
    boxes = boxes_of(
        [[-size, -size], [0, -size], [0, 0]], [[size, size], [1, 1], [size, 1]]
    )
    bounds = lowest(checks.estimator(name, made.component())(boxes))
    assert (bounds <= made(made.argmin(*made.bounds))).all()
    assert name != "Analytic" or kernel == "rq" or bounds.isfinite().all()


@pytest.mark.parametrize("kernel", KERNELS)
@given(other=st.sampled_from(KERNELS), seed=seeds)
def test_tangent_and_chord_under_a_product(kernel, other, seed):
    first, second = random_sum(seed, kernel, dim=3), random_sum(seed + 1, other, dim=3)
    factors = []
    for made in (first, second):
        made.weights = -np.ones(12)
        factors.append(made.component().factors[0])
    weights = np.random.default_rng(seed).normal(size=12)
    component = CompiledComponent.build(tuple(factors), torch.tensor(weights)[None], 3)
    boxes = random_boxes(seed, first, 60)
    s = checks.cube_points(boxes, first)
    x = (boxes.center + boxes.half_width * s).numpy()
    truth = (first.kernels(x) * second.kernels(x)) @ weights
    assert (TangentChord(component)(boxes)(s).numpy() <= truth + 1e-14).all()


def test_the_mixtures_gaussians_stay_below_the_fourth_derivative_at_every_distance():
    """Both sides fall, so cells can be checked at their ends.

    Beyond the last one the derivative, being log-convex, falls more slowly than any of the
    Gaussians.
    """
    assert oracle.matern52_derivative(0, 0.7).overlaps(oracle.kernel("matern52", arb(0.7)))
    start, step, last = 0.0, 0.01, 40.0
    while start < last:
        taken = sum(
            amplitude * (arb(rate) / 2) ** 4 * (arb(start) * rate / -2).exp()
            for rate, amplitude in mixture.GAUSSIANS.items()
        )
        while not taken < oracle.matern52_derivative(4, start + step):
            step /= 2
            assert step > 1e-6
        start, step = start + step, 1.2 * step
    decay = oracle.matern52_derivative(5, last) / oracle.matern52_derivative(4, last)
    assert decay < min(mixture.GAUSSIANS) / 2


@pytest.mark.parametrize(("name", "kernel"), [b for b in checks.BOUNDS if "matern" in b[1]])
def test_with_a_fixed_column(name, kernel):
    for seed, style in enumerate(["plain", "one term", "interpolating", "cancelling"]):
        made = random_sum(seed, kernel, dim=3, style=style)
        boxes = random_boxes(seed, made, 100, exponents=(-3, 0.5))
        boxes.lower[:, 0] = boxes.upper[:, 0] = 0.3
        (component,) = restrict(made.public()._mean, boxes.lower[:1], [1, 2]).components
        free_columns = boxes_of(boxes.lower[:, 1:], boxes.upper[:, 1:])
        quadratic = checks.estimator(name, component)(free_columns).embedded((1, 2), 3)
        assert checks.assert_lies_below(quadratic, made, boxes) > 50


@given(seed=seeds, dim=st.integers(1, 8))
def test_minimisation_and_trimming(seed, dim):
    checks.check_minimization(seed, dim)


@given(seed=seeds, dim=st.sampled_from([1, 2, 3, 6, 13]))
def test_square_roots(seed, dim):
    checks.check_square_roots(seed, dim)


@pytest.mark.parametrize("copies", [1, 2])
@pytest.mark.parametrize("kernel", SMOOTH)
@given(data=st.data(), seed=seeds)
def test_spheres(kernel, copies, data, seed):
    check_spheres(data.draw(sums(kernel)), seed, copies)


@pytest.mark.parametrize("copies", [1, 2])
@pytest.mark.parametrize("kernel", SMOOTH)
def test_shells(kernel, copies):
    checked = 0
    for seed in range(12):
        made = random_sum(seed, kernel, dim=seed % 3 + 2, style=STYLES[seed % 4])
        checked += check_shells(made, seed, copies)
    assert checked > 300


def test_a_range_of_distances_gets_the_lowest_floor_that_it_meets():
    made = random_sum(0, "rbf")
    active_set = ActiveSet(torch.zeros(2).double(), boxes_of(*made.bounds), None)
    zero = active_set.anchor
    radial = RadialBound(made.component(), zero, zero.diag(), active_set, 1)
    radial.radii, floors = torch.arange(5.0).double(), torch.tensor([3.0, 1, 4, 2])
    ends = torch.tensor([[0, 0.5], [0.5, 2.5], [2.5, 3.5], [2, 2.5], [3, 5], [2, 1]])
    assert radial.between(*ends.double().T, floors).tolist() == [
        3,
        1,
        2,
        1,
        -np.inf,
        np.inf,
    ]


@given(seed=seeds)
def test_accurate_sum_errs_by_one_rounding_of_the_size(seed):
    rng = np.random.default_rng(seed)
    terms = torch.tensor(rng.normal(size=5000) * 10 ** rng.uniform(-8, 8, 5000))
    size = float(terms.abs().sum())
    exact = sum(map(arb, terms.tolist()))
    assert abs(float(accurate_sum(terms, size)) - exact) <= EPS * size

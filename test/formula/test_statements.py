"""Bounds on a traced function hold for the user's own arithmetic, and its searches end."""

import itertools
import math

import numpy as np
import pytest
import torch

from botorch_palm import near_optimal_regions, optimize_posterior_mean_global
from botorch_palm._formula import replay
from botorch_palm._formula.arithmetic import Linear, Product
from botorch_palm._formula.curves import Wave
from botorch_palm._formula.formula import Formula
from botorch_palm._formula.node import Node, column
from botorch_palm._formula.subdivision import subdivided_floor
from botorch_palm._formula.trace import trace
from test.formula.statements import (
    JUMPING,
    SINGULAR,
    TIES,
    UNBOUNDED,
    random_comparisons,
    random_function,
)
from test.models import fitted, predict, unit_box
from test.mutation import mutate

LEAVES = [Node(source="mean"), column(0), column(1)]
TENTHS = np.arange(11) / 10


def compiled(function, dtype=torch.float64, sign=1):
    example = torch.full((3,), 0.37, dtype=dtype)
    (node,) = trace(lambda z: sign * function(z[0], z[1:]), [(example, LEAVES)], "f")
    return Formula(node, LEAVES, example.device)


def check_boxes(function, seed, dtype=torch.float64, count=60):
    """Boxes end on tenths, where the ties are. Their corners are judged by the function."""
    rng, tolerance = np.random.default_rng(seed), 1e3 * torch.finfo(dtype).eps
    start = rng.choice(TENTHS, (3, count))
    steps = rng.choice([0, 0, 1e-16, 1e-7, 1e-3, 0.1, 0.5], (2, 3, count))
    low, high = (
        torch.tensor(end.clip(0, 1)).to(dtype).double()
        for end in (start - steps[0], start + steps[1])
    )
    shares = [*itertools.product([0, 1], repeat=3), *rng.uniform(size=(4, 3))]
    inner = [low.lerp(high, low.new_tensor(share)[:, None]) for share in shares]
    points = torch.stack([*inner, torch.tensor(start)], 1).to(dtype)
    rows = points.flatten(1).T
    values = torch.stack([function(z[0], z[1:]) for z in rows]).view(-1, count).double()
    for sign in (1, -1):
        formula, truth = compiled(function, dtype, sign), sign * values
        table, slack = formula.enclose(low, high), tolerance * (1 + truth.abs())
        assert not (formula.floor(table) > truth + slack).any()
        cutoff = float(truth.nanquantile(rng.uniform()).nan_to_num(0.0, 1e9, -1e9))
        planes = formula.planes(table, cutoff)
        for (slopes, constant), above in zip(planes, (truth + slack, 0), strict=True):
            terms = slopes[:, :, None] * points.double()[:, None]
            claims = constant[:, None] + terms.sum(0) - 1e-14 * terms.abs().sum(0)
            assert not ((claims > above) & (truth + slack <= cutoff)).any()


def check_comparisons(seed):
    check_boxes(
        random_comparisons(seed), seed, (torch.float32, torch.float64)[seed % 2], 40
    )
    return "valid"


@pytest.mark.parametrize("seed", [*range(20), 56, 58, 71, 98, 138])
def test_bounds_hold_on_comparisons_that_read_each_other(seed):
    assert check_comparisons(seed) == "valid"


@pytest.mark.parametrize("name", JUMPING)
def test_bounds_hold_at_jumps(name):
    check_boxes(JUMPING[name], 0)


@pytest.mark.parametrize("seed", range(40))
def test_bounds_hold_on_random_functions(seed):
    check_boxes(random_function(seed), seed, count=30)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("name", TIES)
def test_a_tie_is_decided_as_the_user_decides_it(name, dtype):
    function = TIES[name]
    check_boxes(function, 0, dtype)
    points = torch.tensor([*itertools.product([0.5], TENTHS, TENTHS)]).to(dtype)
    expected = torch.stack([function(z[0], z[1:]) for z in points]).double()
    formula, x = compiled(function, dtype), points.double().T
    low, high, _ = formula.range(formula.enclose(x, x))
    for own in (low, high, formula.value(x)):
        torch.testing.assert_close(own, expected, rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("(8 + longest) * max(", "0 * max("),
        ("rises == (end == 1)", "rises == (end == 0)"),
        ("self._is_unread[:, which]", "~(rises | falls)"),
        ("[-error, error]", "[0 * error, 0 * error]"),
    ],
)
def test_a_broken_replay_is_caught(old, new, monkeypatch):
    mutate(replay, old, new, monkeypatch)
    with pytest.raises(AssertionError):
        [check_boxes(function, 0, torch.float32, 200) for function in TIES.values()]


@pytest.mark.parametrize(
    ("rule", "name"),
    [(Linear, "two infinities"), (Product, "zero over zero"), (Wave, "sine of infinity")],
)
def test_a_missed_nan_is_caught(rule, name, monkeypatch):
    check_boxes(JUMPING[name], 0, count=400)
    monkeypatch.delattr(rule, "defined")
    with pytest.raises(AssertionError):
        check_boxes(JUMPING[name], 0, count=400)


@pytest.mark.parametrize("compare", [torch.gt, torch.lt])
@pytest.mark.parametrize(
    "divisor",
    [
        lambda x: -x[0],
        lambda x: x[0] - 1,
        lambda x: -(x[0] - 1),
        lambda x: x[0] * (x[1] - 2),
        lambda x: x[0] * x[1],
        lambda x: (x[0] - 1).clamp(max=0),
        lambda x: (-x[0]).tanh(),
    ],
)
def test_a_comparison_at_a_pole_follows_the_sign_of_the_zero(divisor, compare):
    check_boxes(lambda y, x: y - compare(x[1] / divisor(x), 3).to(y), 0, count=200)


@pytest.mark.parametrize("sign", [1, -1])
def test_subdivision_gives_a_close_floor(sign):
    formula = compiled(SINGULAR["target"], sign=sign)
    means = torch.linspace(0, 2, 200_001, dtype=torch.float64)
    least = float((sign * SINGULAR["target"](means, None)).min())
    ends = means.new_tensor([[[0], [0], [0]], [[2], [0], [0]]])
    assert least - 1e-5 < subdivided_floor(formula, *ends) <= least


@pytest.fixture(scope="module")
def solve():
    bounds = unit_box(2)
    model = fitted(bounds, 20)
    grid = torch.cartesian_prod(*[torch.arange(51).double() / 50] * 2)
    means = predict(model, grid)[:, 0]
    low, spread = float(means.min()), float(means.max() - means.min()) / 2

    def solve(function, max_nodes=30_000):
        def objective(Y, X):
            return function((Y[..., 0] - low) / spread, X)

        result = optimize_posterior_mean_global(
            model, bounds, objective=objective, max_nodes=max_nodes, timeout_sec=None
        )
        there = objective(predict(model, result.candidate), result.candidate)
        assert float(there) == pytest.approx(float(result.value), abs=1e-6, rel=1e-3)
        best = objective(means[:, None], grid).nan_to_num(-math.inf, -math.inf).max()
        assert result.bound >= best - 1e-7
        return result

    return solve


@pytest.mark.parametrize("name", SINGULAR | JUMPING)
def test_the_search_closes(name, solve):
    result = solve((SINGULAR | JUMPING)[name])
    assert result.status == "optimal"
    assert result.gap < 1e-2


@pytest.mark.parametrize("name", UNBOUNDED)
def test_a_pole_ends_the_search(name, solve, limits_expected):
    assert solve(UNBOUNDED[name]).status == "precision_limit"


@pytest.mark.parametrize(
    "objective",
    [
        lambda Y, X: Y[..., 0].where((X - 0.5).square().sum(-1) <= 0.04, math.nan),
        lambda Y, X: Y[..., 0] - 1e3 * (X.sum(-1) > 0.7) * (X.sum(-1) - 0.7),
    ],
)
def test_an_optimum_on_a_surface_takes_few_boxes(objective):
    bounds = unit_box(5)
    result = optimize_posterior_mean_global(
        fitted(bounds, 30), bounds, objective=objective, max_nodes=15_000
    )
    assert result.status == "optimal"


def entropy_of_order(x):
    """Renyi's. Its `0 / 0` at order one does not cancel."""
    share, order = 0.1 + 0.8 * x[..., 0], 2 * x[..., 1]
    return (share**order + (1 - share) ** order).log() / (1 - order)


def test_regions_end_along_a_quotient_that_does_not_cancel(limits_expected):
    bounds = unit_box(2)
    model, grid = fitted(bounds, 20), torch.cartesian_prod(*[torch.arange(38) / 37] * 2)

    def objective(Y, X):
        return Y[..., 0] + entropy_of_order(X)

    regions = near_optimal_regions(
        model, bounds, 0.2, objective=objective, max_nodes=100_000, timeout_sec=None
    )
    assert regions.status == "precision_limit"
    values = objective(predict(model, grid := grid.double()), grid)
    good = grid[values >= regions[0].value - 0.2]
    inside = [((r.bounds[0] <= good) & (good <= r.bounds[1])).all(-1) for r in regions]
    assert len(good)
    assert torch.stack(inside).any(0).all()


def test_comparisons_that_tie_along_a_line_end_the_search(solve, limits_expected):
    def function(y, x):
        share = (x + 1) / (x.sum(-1, keepdim=True) + 2)
        return y + 9 * (share[..., 0] > 0.5) + 9 * (share[..., 1] > 0.5)

    assert solve(function, 100_000).status == "precision_limit"


def test_a_level_on_a_removable_singularity_is_not_feasible():
    """Hodgkin and Huxley's opening rate is `0 / 0` at -40 mV, which would be best."""
    bounds = torch.tensor([[-90.0, 0], [30, 1]]).double()

    def objective(Y, X):
        shifted = X[..., 0] + 40
        return Y[..., 0] + 0.1 * shifted / (1 - (-shifted / 10).exp()) - 9 * shifted.abs()

    result = optimize_posterior_mean_global(
        fitted(bounds, 20),
        bounds,
        objective=objective,
        discrete_dims={0: [*range(-90, 31, 10)]},
    )
    assert result.status == "optimal"
    assert float(result.candidate[0, 0]) in (-50, -30)


def test_rounding_noise_between_two_close_fixed_inputs_does_not_win(limits_expected):
    bounds, rates = unit_box(3), {0: 0.3, 1: 0.3 + 1e-14}
    model = fitted(bounds, 20)

    def objective(Y, X):
        a, b, time = X.unbind(-1)
        return Y[..., 0] + 50 * a / (b - a) * ((-a * time).exp() - (-b * time).exp())

    result = optimize_posterior_mean_global(
        model, bounds, objective=objective, fixed_features=rates, timeout_sec=None
    )
    time = torch.linspace(0, 1, 101).double()
    grid = torch.stack([0 * time + 0.3, 0 * time + 0.3, time], -1)
    exact = predict(model, grid)[:, 0] + 15 * time * (-0.3 * time).exp()
    assert result.value <= result.bound
    assert exact.max() <= result.bound <= exact.max() + 1e-2


def test_regions_around_a_removable_singularity_of_an_output():
    bounds = unit_box(2)
    model, grid = fitted(bounds, 20), torch.cartesian_prod(*[torch.arange(38) / 37] * 2)
    middle = float(predict(model, grid := grid.double()).median())

    def objective(Y, X=None):
        modulus = Y[..., 0] - middle
        return 3 * (modulus / modulus.tanh() - 1) / modulus**2

    regions = near_optimal_regions(model, bounds, 0.01, objective=objective)
    assert regions.status == "optimal"
    assert float(regions[0].value) == pytest.approx(1, abs=1e-4)
    good = grid[objective(predict(model, grid)) >= 0.99]
    inside = [((r.bounds[0] <= good) & (good <= r.bounds[1])).all(-1) for r in regions]
    assert len(good)
    assert torch.stack(inside).any(0).all()

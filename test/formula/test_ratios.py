"""Ratios of columns have a tight floor around the origin, so their searches close."""

import math

import pytest
import torch
from botorch.exceptions.errors import InfeasibilityError

from botorch_palm import KernelSum, optimize_pareto_global, optimize_posterior_mean_global
from botorch_palm._formula import directions, ratios
from botorch_palm._formula.formula import Formula
from botorch_palm._formula.node import column
from botorch_palm._formula.trace import trace
from test import stated_ratios
from test.mutation import mutate

COLUMNS = [column(index) for index in range(3)]
PRICES = torch.tensor([1.0, 2.0, 4.0], dtype=torch.float64)
RATIOS = {
    "weighted average": lambda x: x @ PRICES / x.abs().sum(-1),
    "ratio of norms": lambda x: x.norm(1, dim=-1) / x.norm(dim=-1),
    "cosine": lambda x: x @ PRICES / x.norm(dim=-1),
    "squared shares": lambda x: (x / x.abs().sum(-1, keepdim=True)).square().sum(-1),
    "largest share": lambda x: x.amax(-1) / x.abs().sum(-1),
    "least over largest": lambda x: x.amin(-1) / x.abs().amax(-1),
    "higher terms": lambda x: (x[..., 0] + x.prod(-1)) / (x.abs() + x**2).sum(-1),
    "functions that vanish": lambda x: (
        (x[..., 0].sin() + x[..., 1].tanh()) / x.norm(dim=-1)
    ),
    "a tiny term": lambda x: x @ PRICES / (x.abs().sum(-1) + 1e-30),
    "a safe divisor": lambda x: x @ PRICES / (s := x.norm(dim=-1)).where(s > 0, 1.0),
    "a guarded factor": lambda x: (
        (x[..., 0] / (s := x.norm(dim=-1))).where(s > 0, 9.0) * x[..., 2] / s
    ),
    "function of a ratio": lambda x: (x[..., 0] * x[..., 1] / x.square().sum(-1)).exp(),
}
OTHERS = {
    "degree one": lambda x: x.square().sum(-1) / x.abs().sum(-1),
    "degree minus one": lambda x: x.sum(-1) / x.square().sum(-1),
    "a constant term": lambda x: x.sum(-1) / (x.abs().sum(-1) + 0.1),
    "a clamp": lambda x: x.sum(-1) / x.norm(dim=-1).clamp(min=0.5),
    "a function": lambda x: x[..., 1].tanh() / x.abs().sum(-1),
    "coefficients": lambda x: (x * x.flip(-1).cos()).sum(-1) / x.norm(dim=-1) - x[..., 1],
    "a comparison": lambda x: (x.sum(-1) / x.norm(dim=-1) > -9).double(),
    "a tie": lambda x: (
        1.0 * (x[..., 1] / x.abs().sum(-1) >= 1) - (x[..., 1] > x[..., 2]).double()
    ),
    "a compared root": lambda x: (
        (x[..., 0] - 1).sqrt() * x[..., 1] / x.norm(dim=-1) > -9
    ).double(),
    "a tiny clamp": lambda x: x.sum(-1) / x.norm(dim=-1).clamp(min=1e-7),
    "a guard": lambda x: (x.sum(-1) / x.norm(dim=-1)).where(x.norm(dim=-1) > 0, -5.0),
    "logarithmic mean": lambda x: x[..., :2].diff()[..., 0] / (x[..., 1] / x[..., 0]).log(),
    "two logarithms": lambda x: (x.diff() / x.log().diff())[..., 0] + x[..., 2],
    "unequal logarithms": lambda x: (
        1 / (x[..., 0].log() - 2 * x[..., 1].log()).exp().add(1)
    ),
    "two origins": lambda x: (
        x[..., 1] / x[..., :2].norm(dim=-1) + x[..., 2] / x.norm(dim=-1)
    ),
}
BOXES = [[[0, 0, 0], [3, 1, 2]], [[-1, -3, 0], [2, 0, 0.5]], [[0, 0, -1], [0, 2, 1]]]


def floors(function, ends, limit=None):
    """Return the floors of `±function` on a box, and its least at points of all sizes."""
    box, pairs = torch.tensor(ends, dtype=torch.float64), []
    limits = trace(limit, [(PRICES, COLUMNS)], "g") if limit else []
    (node,) = trace(function, [(PRICES, COLUMNS)], "f")
    torch.manual_seed(0)
    x = (2 * torch.randn(50_000, 3).double()).clamp(*box)
    x = torch.cat([x, x * 1e-6 ** torch.rand(len(x), 1), 0 * x[:1]])
    x = x[limit(x) <= 0] if limit else x
    for sign in (1, -1):
        own = ratios.with_ratio_floors(sign * node, limits, box)
        formula = Formula(own, COLUMNS, box.device)
        for size in (1, 1e-4):
            floor = float(formula.floor(formula.enclose(*size * box[..., None])))
            least = float((sign * function(size * x)).nan_to_num(math.inf).min())
            assert floor <= least + 1e-12
        pairs.append((floor, least))
    return torch.tensor(pairs).T


@pytest.mark.parametrize("ends", BOXES)
@pytest.mark.parametrize("name", RATIOS)
def test_a_ratio_has_a_tight_floor(name, ends):
    torch.testing.assert_close(*floors(RATIOS[name], ends), rtol=0, atol=0.02)


def test_a_comparison_of_a_ratio_is_decided_for_each_direction():
    def function(x):
        share = x[..., 0] / x.sum(-1)
        return share - (share > 0.4).double()

    torch.testing.assert_close(*floors(function, [[0, 0, 0], [3, 1, 0]]), rtol=0, atol=0.02)


def test_the_floor_leaves_out_infeasible_directions():
    claimed, seen = floors(
        RATIOS["weighted average"], BOXES[0], lambda x: 0.3 - x[..., 0] / x.sum(-1)
    )
    torch.testing.assert_close(claimed, seen, rtol=0, atol=0.02)
    assert claimed[1] > -3.2


@pytest.mark.parametrize("ends", BOXES)
@pytest.mark.parametrize("name", OTHERS)
def test_other_quotients_keep_a_valid_floor(name, ends):
    claimed, seen = floors(OTHERS[name], ends)
    assert (claimed <= seen + 1e-6).all()


@pytest.mark.parametrize(
    ("module", "old", "new"),
    [
        (
            ratios,
            "(held := torch.cat([first, last]))",
            "(held := torch.cat([0 * first, last]))",
        ),
        (directions, "float(own - degree)", "float(0 * own)"),
        (
            directions,
            "self.formula.enclose(*ends, self.slack)",
            "self.formula.enclose(ends[0], ends[0])",
        ),
        (ratios, " & self.formula.has_jumps", " & False"),
        (directions, "degrees[0] + degrees[1]", "degrees[0] * 0"),
        (ratios, "own[~is_open], 'amin'", "self.formula.floor(table)[~is_open], 'amin'"),
    ],
)
def test_a_broken_floor_is_caught(module, old, new, monkeypatch):
    mutate(module, old, new, monkeypatch)
    with pytest.raises(AssertionError):
        [floors(f, ends) for f in (RATIOS | OTHERS).values() for ends in BOXES]


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("name", [*RATIOS, "yield per price"])
def test_the_search_closes_with_the_optimum_near_the_origin(name, sign):
    mean = KernelSum([[0.1, 0.05, 0.1]], [3.0], 0.5, "rbf")

    def objective(Y, X):
        if name in RATIOS:
            return Y[..., 0] + sign * RATIOS[name](X)
        return Y[..., 0] * X.sum(-1) ** sign / (X @ PRICES) ** sign

    bounds = torch.tensor(BOXES[0], dtype=torch.float64)
    result = optimize_posterior_mean_global(
        mean, bounds, objective=objective, max_nodes=30_000, timeout_sec=None
    )
    grid = torch.cartesian_prod(*[torch.linspace(0, 0.3, 31).double()] * 3)
    values = objective(mean(grid)[:, None], grid).nan_to_num(-math.inf)
    assert result.status == "optimal"
    assert result.bound >= values.max()


def test_an_optimum_along_a_ray_to_the_origin_is_found():
    result = optimize_posterior_mean_global(
        KernelSum([[-0.2, -0.1]], [3.0], 0.5, "rbf"),
        [[0, 0], [1, 1]],
        objective=lambda Y, X: Y[..., 0] * X.sum(-1) / (3 * X[..., 0] + X[..., 1]),
        nonlinear_inequality_constraints=[(lambda x: x[0] / x.sum() - 0.3, True)],
        max_nodes=30_000,
        timeout_sec=None,
    )
    assert result.status == "optimal"
    assert result.value <= 3 * math.exp(-0.1) / 1.6 + 1e-8 <= result.bound + 1e-8


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 5, 6])
def test_random_ratios(seed):
    assert stated_ratios.check(seed) in ("optimal", "infeasible")


def test_a_search_ends_where_a_warp_squeezes_the_origin():
    assert stated_ratios.check(42) in ("optimal", "precision_limit")


@pytest.mark.parametrize("seed", [1101296, 1503592])
def test_a_float32_point_whose_square_underflows_is_passed_over(seed):
    assert stated_ratios.check(seed) in ("optimal", "precision_limit")


def test_a_front_of_two_ratios_closes():
    """Both are at their best in every box at the origin, though never at one point."""
    mean = KernelSum([[0.2, 0.1]], [3.0], 0.5, "rbf")

    def objective(Y, X):
        share = X[..., 0] / X.sum(-1)
        return torch.stack([Y[..., 0] * share, X[..., 1] / X.norm(dim=-1)], -1)

    front = optimize_pareto_global(
        mean, [[0, 0], [1, 1]], objective=objective, max_nodes=30_000, timeout_sec=None
    )
    grid = torch.cartesian_prod(*[torch.logspace(-6, 0, 60).double()] * 2)
    values = objective(mean(grid)[:, None], grid)
    assert front.status == "optimal"
    assert (values[:, None] <= front.values + front.gap).all(-1).any(-1).all()


def test_shares_that_contradict_each_other_are_infeasible():
    limits = [(lambda x, i=i: x[i] / x.sum() - 0.6, True) for i in range(2)]
    with pytest.raises(InfeasibilityError):
        optimize_posterior_mean_global(
            KernelSum([[0.0, 0.0]], [3.0], 0.5, "rbf"),
            [[0, 0], [1, 1]],
            nonlinear_inequality_constraints=limits,
            max_nodes=30_000,
        )

"""Ratios of columns keep a tight range around the origin, so their searches close."""

import math

import pytest
import torch

from botorch_palm import KernelSum, optimize_posterior_mean_global
from botorch_palm._formula import ratios
from botorch_palm._formula.formula import Formula
from botorch_palm._formula.node import column
from botorch_palm._formula.trace import trace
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
    "function of a ratio": lambda x: (x[..., 0] * x[..., 1] / x.square().sum(-1)).exp(),
}
LOOK_ALIKES = {
    "degree one": lambda x: x.square().sum(-1) / x.abs().sum(-1),
    "degree minus one": lambda x: x.sum(-1) / x.square().sum(-1),
    "a constant term": lambda x: x.sum(-1) / (x.abs().sum(-1) + 0.1),
    "a clamp": lambda x: x.sum(-1) / x.norm(dim=-1).clamp(min=0.5),
    "a function": lambda x: x[..., 1].tanh() / x.abs().sum(-1),
    "another factor": lambda x: x[..., 0].exp() * x.sum(-1) / x.norm(dim=-1),
    "a value at the origin": lambda x: (x.sum(-1) / x.norm(dim=-1) > -9).double(),
}
BOXES = [[[0, 0, 0], [3, 1, 2]], [[-1, -3, 0], [2, 0, 0.5]], [[0, 0, -1], [0, 2, 1]]]


def ranges(function, ends):
    """Return the formula's range on a box, and the function's at points of all sizes."""
    box = torch.tensor(ends, dtype=torch.float64)
    (node,) = trace(function, [(PRICES, COLUMNS)], "f")
    formula = Formula(ratios.Ratios(box).bounded(node), COLUMNS, box.device)
    low, high, _ = formula.range(formula.enclose(*box[..., None]))
    torch.manual_seed(0)
    x = (2 * torch.randn(50_000, 3).double()).clamp(*box)
    x = torch.cat([x, x * 1e-6 ** torch.rand(len(x), 1), 0 * x[:1]])
    values = function(x)
    least, most = values[~values.isnan()].aminmax()
    assert low - 1e-12 <= least
    assert most <= high + 1e-12
    return (float(low), float(high)), (float(least), float(most))


@pytest.mark.parametrize("ends", BOXES)
@pytest.mark.parametrize("name", RATIOS)
def test_a_ratio_has_its_own_range(name, ends):
    claimed, seen = ranges(RATIOS[name], ends)
    assert claimed == pytest.approx(seen, abs=0.02)


@pytest.mark.parametrize("ends", BOXES)
@pytest.mark.parametrize("name", LOOK_ALIKES)
def test_other_quotients_are_still_enclosed(name, ends):
    (low, high), _ = ranges(LOOK_ALIKES[name], ends)
    assert low < high


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("[:, held != 0]", "[:, held > 0]"),
        ("if identity(arg) != 0", "if not arg.is_constant"),
        ("first + degrees[node.args[1]]", "first * 0"),
        ("keeps_degree and len(own) == 1", "len(own) == 1"),
    ],
)
def test_a_broken_range_is_caught(old, new, monkeypatch):
    mutate(ratios, old, new, monkeypatch)
    with pytest.raises(AssertionError):
        [ranges(f, ends) for f in (RATIOS | LOOK_ALIKES).values() for ends in BOXES]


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

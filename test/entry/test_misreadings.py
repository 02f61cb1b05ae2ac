"""A misreading that is planted in the package is caught by the user's own objects."""

import pytest
import torch
from botorch.exceptions import UnsupportedError

from botorch_palm import optimize_posterior_mean_global
from botorch_palm._arguments import constraints, linear
from botorch_palm._driver import compilation, compiler, coordinates
from botorch_palm._formula import operations, simplification, trace
from test.models import fitted, unit_box
from test.mutation import mutate

BOUNDS = unit_box(2)


@pytest.fixture(scope="module")
def solve():
    """The best point has `x0 = 0.6` by the constraint, and `x1 = 0.25` by the row."""
    model = fitted(BOUNDS)

    def objective(Y, X):
        cost = torch.where(X[..., 1] > 0.5, 2 * (X[..., 1] - 0.5), 0)
        bonus = 0.3 * (X[..., 0] - X[..., 1] > 0.1)
        return 0.1 * Y[..., 0].tanh() + X[..., 0] - X[..., 1] - cost + bonus

    def solve():
        result = optimize_posterior_mean_global(
            model,
            BOUNDS,
            objective=objective,
            inequality_constraints=[([1], [1.0], 0.25)],
            nonlinear_inequality_constraints=[(lambda x: 0.36 - x[0].square(), True)],
        )
        assert result.status == "optimal"
        assert result.candidate[0].tolist() == pytest.approx([0.6, 0.25], abs=1e-3)

    return solve


def test_the_sound_call_is_accepted(solve):
    solve()


@pytest.mark.parametrize(
    ("name", "rule"),
    [
        ("tanh", operations.ELEMENTWISE["sigmoid"]),
        ("tanh", lambda x, real=operations.ELEMENTWISE["tanh"]: real(x) * (1 + 1e-8)),
        ("gt", operations.ELEMENTWISE["lt"]),
        ("where", lambda condition, if_true, if_false: if_false),
        ("pow", lambda x, exponent: x),
    ],
)
def test_a_misread_operation_is_refused(name, rule, solve, monkeypatch):
    monkeypatch.setitem(operations.ELEMENTWISE, name, rule)
    with pytest.raises(UnsupportedError, match="differs"):
        solve()


MUTANTS = {
    "a constant": (trace, "as_node(value) if n < 0", "as_node(value + 0.001) if n < 0"),
    "a view": (trace, "tensor.storage_offset()", "0"),
    "a kink": (simplification, "ratio > 0", "ratio < 0"),
    "a constraint's sign": (constraints, "[-node for node in", "[node for node in"),
    "a looser row": (linear, "row[-1] = as_number(", "row[-1] = 0.9 * as_number("),
    "a tighter row": (linear, "row[-1] = as_number(", "row[-1] = 1.1 * as_number("),
    "a dropped constraint": (compilation, "(*limits, *inequalities)", "(*inequalities,)"),
    "a tighter constraint": (compilation, "shift - allowed", "shift + 0.01"),
    "the direction": (compilation, "-unit if objective.maximize else unit", "unit"),
    "a mean's sign": (
        compiler,
        "unit * Node(source=self.compiled_mean(",
        "-unit * Node(source=self.compiled_mean(",
    ),
    "a column": (coordinates, "inverse(coordinate)", "inverse(coordinate + 0.01)"),
}


@pytest.mark.parametrize("name", MUTANTS)
def test_a_misread_problem_is_refused(name, solve, monkeypatch):
    real = compilation.Compilation
    mutate(*MUTANTS[name], monkeypatch)
    for method in ("scaled", "compiled_problem", "_add"):  # For its subclasses.
        monkeypatch.setattr(real, method, getattr(compilation.Compilation, method))
    with pytest.raises(UnsupportedError, match=r"differs|misread"):
        solve()

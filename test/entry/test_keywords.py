"""Lists, few ingredients and formulas, and the advice that refusals give."""

from itertools import combinations

import pytest
import torch
from botorch.acquisition.objective import GenericMCObjective, ScalarizedPosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.exceptions.errors import InfeasibilityError
from botorch.models import ModelList, ModelListGP, SingleTaskGP
from botorch.models.deterministic import GenericDeterministicModel
from botorch.models.transforms import Bilog, Normalize, Warp
from botorch.models.transforms.input import Log10
from gpytorch import kernels

from botorch_palm import optimize_posterior_mean_global as optimize
from test.models import assert_proves, data, fit, fitted, predict, sample, unit_box

BOX = unit_box(2)


def test_choices_rank_as_the_model_does():
    model, choices = fitted(unit_box(4)), sample(unit_box(4), 500, seed=1)
    ranked = choices[predict(model, choices)[:, 0].argsort(descending=True)]
    for count in range(3):
        result = optimize(model, choices=choices, X_avoid=ranked[:count], atol=1e-9)
        assert torch.equal(result.candidate[0], ranked[count])
    with pytest.raises(InfeasibilityError):
        optimize(model, choices=choices, X_avoid=choices)


def test_x_avoid_on_a_grid():
    model, steps = fitted(BOX), torch.arange(6).double() / 5
    grid = torch.cartesian_prod(steps, steps)
    ranked = grid[predict(model, grid)[:, 0].argsort(descending=True)]
    result = optimize(model, BOX, discrete_dims={0: steps, 1: steps}, X_avoid=ranked[:3])
    assert torch.equal(result.candidate[0], ranked[3])


def test_a_long_list_that_leaves_columns_free():
    bounds = unit_box(6)
    model, rows = fitted(bounds, 40), sample(bounds, 40, seed=2)[:, :5].tolist()
    settings = [dict(enumerate(row)) for row in rows]
    each = max(optimize(model, bounds, fixed_features=s).value for s in settings)
    result = optimize(model, bounds, fixed_features_list=settings)
    assert result.value - 1e-3 <= each <= result.bound


@pytest.mark.parametrize("lower", [0, -1])
def test_cardinality_against_each_support(lower):
    bounds = unit_box(5)
    bounds[0] = lower
    model = fitted(unit_box(5), 40)
    each = max(
        optimize(model, bounds, fixed_features=dict.fromkeys(zeros, 0.0)).value
        for zeros in combinations(range(5), 3)
    )
    result = optimize(model, bounds, cardinality_constraints=[(range(5), 2)])
    assert result.candidate.count_nonzero() <= 2
    assert each - 1e-3 <= result.value <= each + 1e-3
    assert each <= result.bound


def test_at_least_so_many_ingredients():
    bounds, falling = unit_box(4), lambda Y, X: 1e-3 * Y[..., 0] - X.sum(-1)
    result = optimize(
        fitted(bounds),
        bounds,
        objective=falling,
        cardinality_constraints=[(range(4), 3, 2, 0.2)],
    )
    assert sorted(result.candidate[0].tolist()) == pytest.approx([0, 0, 0.2, 0.2], abs=1e-4)


def test_a_fixed_column_can_leave_a_formula_undefined():
    model, fixed = fitted(BOX), {0: 0.1}
    nowhere = [(lambda x: (x[0] - 0.2).sqrt() + x[1], True)]
    with pytest.raises(InfeasibilityError):
        optimize(model, BOX, fixed_features=fixed, nonlinear_inequality_constraints=nowhere)
    above = [(lambda x: torch.where(x[1] < 0.5, (x[0] - 0.2).sqrt(), x[1]), True)]
    result = optimize(
        model, BOX, fixed_features=fixed, nonlinear_inequality_constraints=above
    )
    same = optimize(model, [[0.1, 0.5], [0.1, 1]])
    assert result.status == "optimal"
    assert same.value - 1e-3 <= result.value <= same.bound
    assert same.value <= result.bound


def test_a_pole_in_a_constraint_leaves_the_objectives_bound():
    def beside(x):
        return 20 + 1 / (x[..., 1] - 0.3)

    points = sample(BOX, 2048)
    limit = {"nonlinear_inequality_constraints": [(beside, True)], "max_nodes": 50_000}
    assert_proves(fitted(BOX), BOX, points[beside(points) >= 0], **limit)


def test_a_known_cost_under_an_mc_objective():
    cost = GenericDeterministicModel(lambda x: 1 + x.square().sum(-1, keepdim=True))
    model = ModelList(fitted(BOX), cost)
    objective = GenericMCObjective(lambda Y, X=None: Y[..., 0] / Y[..., 1])
    assert_proves(
        model, BOX, truth=lambda x: torch.div(*predict(model, x).T), objective=objective
    )


@pytest.mark.parametrize(
    "make",
    [
        kernels.RQKernel,
        lambda: kernels.LinearKernel() + kernels.MaternKernel(),
        lambda: (
            kernels.ScaleKernel(kernels.RQKernel()) + kernels.LinearKernel(active_dims=[1])
        ),
    ],
)
def test_linear_and_rational_quadratic_kernels(make):
    assert_proves(fitted(BOX, covar_module=make()), BOX)


@pytest.mark.parametrize("bounds", [BOX, None])
def test_a_linear_constraint_under_a_warp(bounds):
    """Without bounds it takes the data's, and is constant beyond them."""
    row, points = (torch.arange(2), -torch.ones(2).double(), -0.6), sample(BOX, 4096)
    model = fitted(BOX, input_transform=Warp(2, [0, 1], bounds=bounds))
    assert_proves(model, BOX, points[points.sum(-1) <= 0.6], inequality_constraints=[row])


@pytest.mark.parametrize(
    "arguments",
    [
        {"objective": lambda Y: -Y[..., 0].square()},
        {"nonlinear_inequality_constraints": [(lambda x: 0.5 - x.norm(), True)]},
        {"cardinality_constraints": [([0, 1], 1)]},
        {"risk_aversion": 1},
    ],
    ids=lambda arguments: next(iter(arguments)),
)
def test_palm_refuses_what_the_default_takes(arguments):
    model = fitted(BOX)
    with pytest.raises(UnsupportedError, match='method="auto"'):
        optimize(model, BOX, method="palm", **arguments)
    assert optimize(model, BOX, method="auto", **arguments).status == "optimal"


def test_the_advice_on_x_avoid_works():
    model = fitted(BOX)
    first = optimize(model, BOX).candidate
    with pytest.raises(UnsupportedError, match="constraint on the norm"):
        optimize(model, BOX, X_avoid=first)
    apart = [(lambda x: (x - first[0]).norm() - 0.3, True)]
    second = optimize(model, BOX, nonlinear_inequality_constraints=apart)
    assert second.status == "optimal"
    assert (second.candidate - first).norm() >= 0.3


@pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")
def test_the_advice_on_an_outcome_transform_works():
    x, y = data(BOX)
    with pytest.raises(UnsupportedError, match="undo that in an objective"):
        optimize(SingleTaskGP(x, y, outcome_transform=Bilog([0])), BOX)
    model = fit(SingleTaskGP(x, Bilog()(y)[0]))

    def undone(Y):
        return torch.where(Y > 0, Y.expm1(), -(-Y).expm1())[..., 0]

    assert_proves(model, BOX, truth=lambda x: undone(predict(model, x)), objective=undone)


def test_the_advice_on_several_objectives_works():
    model = fitted(BOX, outputs=2)
    with pytest.raises(UnsupportedError, match=r"ScalarizedPosteriorTransform.*objective"):
        optimize(model, BOX)
    with pytest.raises(UnsupportedError, match="outcome_constraints"):
        optimize(model, BOX, objective=lambda Y: Y)
    limit = [[0, 1]], [[3]]
    first = ScalarizedPosteriorTransform(BOX.new_tensor([1, 0]))
    ways = {"posterior_transform": first}, {"objective": lambda Y: Y[..., 0]}
    a, b = (optimize(model, BOX, outcome_constraints=limit, **way).value for way in ways)
    assert float(a) == pytest.approx(float(b), abs=1e-3)


@pytest.fixture(scope="module")
def rising32():
    x = sample(unit_box(2), 20).float()
    return fit(SingleTaskGP(x, x.sum(-1, keepdim=True)))


def test_levels_that_are_equal_in_float32_are_avoided_together(rising32):
    levels = {0: [0.1, 0.3, 0.1 + 0.2], 1: [0.0]}
    result = optimize(rising32, unit_box(2), discrete_dims=levels, X_avoid=[[0.3, 0.0]])
    assert result.candidate.equal(torch.tensor([[0.1, 0.0]]))


def test_rounding_toward_a_row_keeps_a_column_large(rising32):
    result = optimize(
        rising32,
        unit_box(2),
        inequality_constraints=[([0, 1], [-1.0, -1.0], -0.6)],
        cardinality_constraints=[([0, 1], 2, 2, 0.3)],
    )
    assert (result.candidate >= 0.3).all()


@pytest.mark.parametrize("name", ["choices", "discrete_dims"])
def test_members_with_different_warpings_and_no_continuous_column(name):
    bounds, levels = unit_box(2) + 1, torch.linspace(1, 2, 5).double()
    x, y = data(bounds, 15, 2)
    model = ModelListGP(
        fit(SingleTaskGP(x, y[:, :1], input_transform=Normalize(2))),
        fit(SingleTaskGP(x, y[:, 1:], input_transform=Log10([0, 1]))),
    )

    def objective(Y, X=None):
        return Y[..., 0] - Y[..., 1].abs()

    points = torch.cartesian_prod(levels, levels)
    space = {"choices": points, "discrete_dims": {0: levels, 1: levels}}[name]
    result = optimize(model, bounds, objective=objective, **{name: space})
    assert result.status == "optimal"
    assert result.value == pytest.approx(float(objective(predict(model, points)).max()))

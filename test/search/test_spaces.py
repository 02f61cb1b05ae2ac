"""Constraints, discrete inputs and several outputs, against sampling or enumeration."""

import numpy as np
import pytest
import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.exceptions import CandidateGenerationError, UnsupportedError
from botorch.exceptions.errors import InfeasibilityError
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.models.transforms.input import Log10
from hypothesis import given
from hypothesis import strategies as st

from botorch_palm import _benzylation
from botorch_palm import optimize_posterior_mean_global as optimize
from test.models import (
    SHARED,
    assert_proves,
    fit,
    fitted,
    needs_shared,
    predict,
    sample,
    unit_box,
)
from test.problems import KERNELS, random_sum, seeds

AMOUNTS = torch.tensor([[0.0, 3.0, 2.0], [20.0, 20.0, 10.0]], dtype=torch.float64)


def row(coefficients, rhs):
    return (
        torch.arange(len(coefficients)),
        torch.tensor(coefficients, dtype=torch.float64),
        rhs,
    )


@pytest.fixture(scope="module")
def model():
    return fitted(AMOUNTS, 40, input_transform=Normalize(3, bounds=AMOUNTS))


def summing_to(total, bounds):
    points = sample(bounds, 8192)
    points[:, 0] = total - points[:, 1:].sum(-1)
    return points[(points[:, 0] >= bounds[0, 0]) & (points[:, 0] <= bounds[1, 0])]


def test_amounts_sum_to_twenty(model):
    once, twice = [row([1, 1, 1], 20)], [row([1, 1, 1], 20), row([2, 2, 2], 40)]
    for space in (
        {"equality_constraints": once},
        {"equality_constraints": twice},
        {"inequality_constraints": [*once, row([-1, -1, -1], -20)]},
    ):
        for result in assert_proves(model, AMOUNTS, summing_to(20, AMOUNTS), **space):
            assert abs(result.candidate.sum() - 20) <= 1e-8


@pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")
def test_float32_candidate_meets_an_equality():
    bounds = AMOUNTS.float()
    model = fitted(bounds, input_transform=Normalize(3, bounds=bounds))
    space = {"equality_constraints": [row([1, 1, 1], 20)]}
    for result in assert_proves(model, bounds, summing_to(20, bounds), slack=2e-3, **space):
        assert abs(result.candidate.double().sum() - 20) <= 1e-6


def test_inequalities_with_negative_indices_and_a_fixed_feature(model):
    rows = [(torch.tensor([0, -1]), torch.tensor([1.0, -2.0]), 1.0), row([-1, -1, 0], -22)]
    points = sample(AMOUNTS, 8192)
    points[:, 2] = 4.0
    points = points[(points[:, 0] >= 9) & (points[:, :2].sum(-1) <= 22)]
    space = {"inequality_constraints": rows, "fixed_features": {-1: 4.0}}
    for result in assert_proves(model, AMOUNTS, points, **space):
        x = result.candidate[0]
        assert x[0] >= 9 - 1e-8
        assert x[0] + x[1] <= 22 + 1e-8
        assert x[2] == 4


def test_constraints_close_infinite_bounds(model):
    bounds = AMOUNTS.clone()
    bounds[1, :2] = torch.inf
    space = {"equality_constraints": [row([1, 1, 1], 20)]}
    assert_proves(model, bounds, summing_to(20, AMOUNTS), **space)


@given(
    seed=seeds,
    kernel=st.sampled_from(KERNELS),
    dim=st.integers(2, 5),
    equalities=st.integers(0, 1),
)
def test_random_polytopes(seed, kernel, dim, equalities):
    made, rng = random_sum(seed, kernel, dim), np.random.default_rng(seed)
    inside, matrix = rng.uniform(0.2, 0.8, dim), rng.normal(size=(3, dim))
    rhs = matrix @ inside - np.array([0, 0.1, 0.2])
    rows = [row(a.tolist(), b) for a, b in zip(matrix, rhs, strict=True)]
    result = optimize(
        made.public(),
        made.bounds,
        maximize=False,
        equality_constraints=rows[:equalities],
        inequality_constraints=rows[equalities:],
    )
    points = rng.uniform(-0.2, 1.2, (20_000, dim)).clip(0, 1)
    onto = points - np.outer(points @ matrix[0] - rhs[0], matrix[0]) / (
        matrix[0] @ matrix[0]
    )
    points = onto if equalities else np.vstack([points, onto])
    feasible = (points @ matrix.T >= rhs - 1e-14).all(-1) & (abs(points - 0.5) <= 0.5).all(
        -1
    )
    assert result.status == "optimal"
    assert result.bound <= made(points[feasible]).min()
    assert (matrix @ result.candidate[0].numpy() >= rhs - 1e-8).all()


@pytest.mark.parametrize(
    "space",
    [
        {"equality_constraints": [row([1, 1, 1], 4.9)]},
        {"inequality_constraints": [row([1, 1, 1], 20.0001), row([-1, -1, -1], -20)]},
        {
            "inequality_constraints": [
                row([1, -1, 0], 0.1),
                row([0, 1, -1], 0),
                row([-1, 0, 1], 0),
            ]
        },
        {"equality_constraints": [row([1, 0, 0], 3)], "fixed_features": {0: 4}},
        {
            "equality_constraints": [row([1, 1, 0], 11)],
            "discrete_dims": {0: range(0, 20, 2), 1: range(4, 20, 2)},
        },
        {"outcome_constraints": (torch.ones(1, 1), torch.tensor([[-50.0]]))},
        {"discrete_dims": {0: [30, 40]}},
        {"discrete_dims": {0: [1, 2]}, "fixed_features_list": [{0: 3}]},
    ],
)
def test_an_empty_region_is_proved_empty(model, space):
    with pytest.raises(InfeasibilityError):
        optimize(model, AMOUNTS, max_nodes=20_000, **space)


def test_a_limit_before_any_feasible_point_is_another_error(model):
    lowest = optimize(model, AMOUNTS, maximize=False).value
    just_too_low = torch.ones(1, 1), lowest.view(1, 1) - 0.01
    with pytest.raises(CandidateGenerationError, match=r"node_limit.*before it found"):
        optimize(model, AMOUNTS, outcome_constraints=just_too_low, max_nodes=1)
    with pytest.raises(InfeasibilityError):
        optimize(model, AMOUNTS, outcome_constraints=just_too_low)


def test_all_discrete_against_enumeration(model):
    levels = {
        0: [0.1, 0.2, 7.7, 9.0, 13.5, 20.0],
        1: list(range(3, 21)),
        2: [2.2, 2.3, 9.9],
    }
    grid = torch.cartesian_prod(
        *(torch.tensor(v, dtype=torch.float64) for v in levels.values())
    )
    spaces = [
        ({}, grid),
        (
            {"equality_constraints": [row([1, 1, 1], 19.4)]},
            grid[abs(grid.sum(-1) - 19.4) < 1e-9],
        ),
    ]
    for space, points in spaces:
        values = predict(model, points)
        results = assert_proves(model, AMOUNTS, points, discrete_dims=levels, **space)
        assert torch.equal(results[0].candidate[0], points[values.argmax()])
        assert torch.equal(results[1].candidate[0], points[values.argmin()])


def test_ordered_values_are_branched_on_not_listed():
    bounds = 49 * unit_box(4)
    model = fitted(bounds, 60, input_transform=Normalize(4, bounds=bounds))
    integers = {column: range(50) for column in range(4)}
    for result in assert_proves(
        model, bounds, sample(bounds, 4096).round(), discrete_dims=integers
    ):
        assert torch.equal(result.candidate, result.candidate.round())
        assert result.num_nodes < 5000


def test_mixed_space_skips_infeasible_combinations(model):
    points = summing_to(20, AMOUNTS)[:1024].repeat(2, 1)
    points[:, 1] = points[:, 1].round()
    points[:, 2] = points.new_tensor([2.5, 9.0]).repeat_interleave(1024)
    points[:, 0] = 20 - points[:, 1:].sum(-1)
    results = assert_proves(
        model,
        AMOUNTS,
        points[points[:, 0] >= 0],
        equality_constraints=[row([1, 1, 1], 20)],
        fixed_features_list=[{2: 2.5}, {0: 20.0, 2: 5.0}, {2: 9.0}],
        discrete_dims={1: range(3, 21)},
    )
    for result in results:
        x = result.candidate[0].tolist()
        assert (x[1].is_integer(), x[2] in (2.5, 9.0)) == (True, True)
        assert abs(sum(x) - 20) <= 1e-8


def test_levels_and_constraints_under_a_logarithm():
    bounds = torch.tensor([[0.01, 0.0], [10.0, 1.0]], dtype=torch.float64)
    model = fitted(bounds, input_transform=Log10([0]))
    levels = [0.01, 0.03, 0.7, 3.0, 10.0]
    points = torch.cartesian_prod(
        bounds.new_tensor(levels), torch.linspace(0.2, 1, 200).double()
    )
    space = {"discrete_dims": {0: levels}, "inequality_constraints": [row([0, 1], 0.2)]}
    for result in assert_proves(model, bounds, points, **space):
        assert float(result.candidate[0, 0]) in levels
    points = sample(bounds, 4096)
    space = {"inequality_constraints": [row([-1, -1], -1)]}
    for result in assert_proves(model, bounds, points[points.sum(-1) <= 1], **space):
        assert result.candidate.sum() <= 1 + 1e-8
    with pytest.raises(ValueError, match="must be positive"):
        optimize(model, unit_box(2))


@pytest.mark.parametrize("family", ["multi-output", "list"])
def test_scalarised_outputs_under_outcome_constraints(family):
    bounds = unit_box(3)
    if family == "list":
        model = ModelListGP(fitted(bounds, outputs=2), fitted(bounds, 30, seed=1))
    else:
        model = fitted(bounds, outputs=3)
    weights = bounds.new_tensor([1.0, -0.5, 0.0])
    points = sample(bounds, 4096)
    matrix = bounds.new_tensor([[0.0, 0.0, 1.0], [0.0, -1.0, 0.3]])
    values = predict(model, points) @ matrix.T
    limits = values.quantile(0.5, dim=0)
    arguments = {
        "truth": lambda x: predict(model, x) @ weights + 2,
        "posterior_transform": ScalarizedPosteriorTransform(weights, offset=2.0),
    }
    assert_proves(model, bounds, **arguments)
    feasible = points[(values <= limits).all(-1)]
    constraints = matrix, limits[:, None]
    for result in assert_proves(
        model, bounds, feasible, outcome_constraints=constraints, **arguments
    ):
        assert (predict(model, result.candidate) @ matrix.T <= limits + 1e-8).all()
    with pytest.raises(UnsupportedError, match="3 outputs"):
        optimize(model, bounds)


def test_benzylation_with_its_real_constraint():
    x, impurity, sty = _benzylation.measurements()
    bounds = x.new_tensor(_benzylation.BOUNDS)
    model = ModelListGP(
        *(
            fit(SingleTaskGP(x, y[:, None], input_transform=Normalize(4, bounds=bounds)))
            for y in (sty, impurity)
        )
    )
    result = optimize(
        model,
        bounds,
        posterior_transform=ScalarizedPosteriorTransform(x.new_tensor([1.0, 0.0])),
        outcome_constraints=(x.new_tensor([[0.0, 1.0]]), x.new_tensor([[5.0]])),
    )
    sampled = predict(model, torch.cat([sample(bounds, 4096), x]))
    assert result.status == "optimal"
    assert sampled[sampled[:, 1] <= 5, 0].max() <= result.bound
    assert 4.99 < predict(model, result.candidate)[0, 1] <= 5 + 1e-8


@needs_shared
def test_perovskite_on_its_simplex():
    lines = (SHARED / "data/perovskite.csv").read_text("utf-8-sig").splitlines()
    table = torch.tensor(np.loadtxt(lines, delimiter=",", skiprows=1))
    model, bounds = fit(SingleTaskGP(table[:, :3], table[:, 3:] / 1e6)), unit_box(3)
    space = {"equality_constraints": [row([1, 1, 1], 1)]}
    for result in assert_proves(model, bounds, summing_to(1, bounds), **space):
        assert abs(result.candidate.sum() - 1) <= 1e-8

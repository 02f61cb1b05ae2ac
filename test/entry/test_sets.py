"""Fronts and near-optimal regions, against the models' own posteriors."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from botorch.acquisition.multi_objective.objective import WeightedMCMultiOutputObjective
from botorch.acquisition.multioutput_acquisition import MultiOutputPosteriorMean
from botorch.exceptions import OptimizationWarning, UnsupportedError
from botorch.exceptions.errors import InfeasibilityError
from botorch.models import SingleTaskGP
from botorch.models.transforms.input import Log10
from botorch.test_functions import Branin
from hypothesis import given
from hypothesis import strategies as st

from botorch_palm import KernelSum, near_optimal_regions, optimize_pareto_global
from botorch_palm._bounding.choice.front import _Pairs
from botorch_palm._compiled.front import Staircase
from botorch_palm._search import archive, sharing
from botorch_palm._search.cover import Cover
from test import sets
from test.models import fit, fitted, predict, sample, unit_box
from test.problems import seeds

SQUARE, CUBE = unit_box(2), unit_box(3)
POINTS = sample(CUBE, 8192)


@pytest.fixture(scope="module")
def three():
    return fitted(CUBE, 40, outputs=3)


@pytest.fixture(scope="module")
def two(three):
    return three.subset_output([0, 1])


@pytest.fixture(scope="module")
def branin():
    x = sample(SQUARE, 80)
    return fit(SingleTaskGP(x, Branin()(15 * x - x.new_tensor([5, 0]))[:, None]))


def assert_covers(front, values, signs, status="optimal"):
    assert front.status == status
    assert len(sets.uncovered(front, values, signs)) == 0


@pytest.mark.parametrize("seed", range(16))
@pytest.mark.parametrize("check", [sets.check_front, sets.check_regions])
def test_random_calls(check, seed):
    assert check(seed) != "precision_limit"


def test_regions_have_the_models_own_values_where_its_weights_cancel():
    assert sets.check_regions(1700397) not in ("infeasible", "no feasible point yet")


@pytest.mark.parametrize("seed", range(4))
def test_planted_peaks_are_found(seed):
    assert sets.check_planted(seed) == "optimal"


def test_a_front_that_is_closed_too_early_is_caught(monkeypatch):
    """By the planted peaks, or first by the judge if one of its probes lies on a peak."""
    raise_to = _Pairs.raise_to
    monkeypatch.setattr(_Pairs, "raise_to", lambda p, w, least: raise_to(p, w, least + 1e3))
    with pytest.raises((AssertionError, UnsupportedError)):
        sets.check_planted(0)


def test_the_planted_peaks_catch_regions_that_are_closed_too_early(monkeypatch):
    monkeypatch.setattr(Cover, "uncovered", lambda _, boxes: (boxes, boxes.case < 0))
    with pytest.raises(AssertionError):
        sets.check_planted(0)


@given(seed=seeds, count=st.integers(2, 5))
def test_the_corners_give_the_distance_from_being_dominated(seed, count):
    """Small whole numbers make ties, which are the hard case."""
    generator = torch.Generator().manual_seed(seed)
    points, others = torch.randint(8, (2, 40, count), generator=generator).double()
    staircase = Staircase(torch.full((count,), 100.0).double())
    staircase.insert(points, 0.0)
    truth = -(points - others[:, None]).amax(-1).amin(-1)
    assert torch.equal(staircase.excess(others)[0], truth)


def test_a_front_in_mixed_directions_and_units(two):
    front = optimize_pareto_global(two, CUBE, maximize=[True, False], atol=[0.01, 0.1])
    candidates, values = pickle.loads(pickle.dumps(front))
    assert_covers(front, predict(two, POINTS), [1, -1])
    assert (front.gap <= values.new_tensor([0.01, 0.1])).all()
    assert torch.allclose(predict(two, candidates), values)
    assert (values.diff(dim=0) < 0).all()
    assert "points" in repr(front)
    assert "<table" in front._repr_html_()


def test_thinning_keeps_a_valid_and_small_gap(three):
    front, values = optimize_pareto_global(three, CUBE), predict(three, POINTS)
    few, more = front.thinned(5), front.thinned(50)
    assert_covers(front, values, [1, 1, 1])
    assert_covers(few, values, [1, 1, 1], "thinned")
    assert len(few.values) == 5
    assert more.gap.max() < few.gap.max() / 2
    assert front.thinned(10**6) is front


def test_botorchs_own_objects_state_the_objectives(two):
    weights = CUBE.new_tensor([2, -1])
    values, objective = predict(two, POINTS), WeightedMCMultiOutputObjective(weights)
    for front in (
        optimize_pareto_global(MultiOutputPosteriorMean(two, weights), CUBE),
        optimize_pareto_global(two, CUBE, objective=objective),
    ):
        assert_covers(front, values * weights, [1, 1])


def test_a_cautious_front(two):
    front = optimize_pareto_global(two, CUBE, maximize=[True, False], risk_aversion=2.0)
    with torch.no_grad():
        posterior = two.posterior(POINTS[:2048, None])
        worse = 2 * CUBE.new_tensor([-1, 1]) * posterior.variance.sqrt()
    assert_covers(front, (posterior.mean + worse)[:, 0], [1, -1])


@pytest.mark.parametrize(
    "second", [lambda y: y, lambda y: 0 * y + 3, torch.exp], ids=["equal", "flat", "rising"]
)
def test_a_front_of_one_point(two, second):
    def objective(Y):
        return torch.stack([Y[..., 0], second(Y[..., 0])], -1)

    front = optimize_pareto_global(two, CUBE, objective=objective)
    assert_covers(front, objective(predict(two, POINTS)), [1, 1])
    assert len(front.values) == 1


@pytest.mark.parametrize("weights", [(1e6, 1e6), (1e6, 0)])
@pytest.mark.parametrize("penalty", [torch.relu, lambda excess: (excess > 0).double()])
def test_a_penalty_does_not_loosen_the_default_tolerance(two, weights, penalty):
    def objective(Y, X):
        return Y - CUBE.new_tensor(weights) * penalty(X[..., :1] - 0.6)

    front, means = (
        optimize_pareto_global(two, CUBE, objective=objective),
        predict(two, POINTS),
    )
    assert_covers(front, objective(means, POINTS), [1, 1])
    assert (front.gap < 0.03 * means.std(0)).all()


@pytest.mark.parametrize("units", [(1, 1, 1), (1e6, 1e-9, 10), (1e-6, 1e3, 1)])
def test_a_front_on_rows_that_leave_no_room(units):
    """The equality and the inequality meet in one point, on a level."""
    units = CUBE.new_tensor(units)
    bounds, rows = CUBE * units, CUBE.new_tensor([[7, 7, 1], [2, 3, 1]]) / units
    front = optimize_pareto_global(
        fitted(bounds, 30, outputs=2),
        bounds,
        equality_constraints=[(torch.arange(3), -rows[0], -1.4)],
        inequality_constraints=[(torch.arange(3), rows[1], 1.0)],
        fixed_features_list=[{0: 0.0}, {0: float(units[0])}],
        discrete_dims={1: units[1] * torch.arange(11).double() / 10},
        max_nodes=5000,
    )
    assert front.status == "optimal"
    assert (front.candidates / units - CUBE.new_tensor([0, 0.1, 0.7])).abs().max() < 1e-8


def test_a_disconnected_front(two):
    def objective(Y, X):
        return torch.stack([X[..., 0], (20 * X[..., 0]).sin() - 4 * X[..., 0]], -1)

    front = optimize_pareto_global(two, CUBE, objective=objective)
    assert_covers(front, objective(None, POINTS), [1, 1])
    assert (front.values[:, 0].diff() < -0.1).sum() >= 2


def test_a_front_with_no_room_for_more_points_has_a_valid_gap(three, monkeypatch):
    monkeypatch.setattr(archive, "_MAX_CORNERS", 30)
    with pytest.warns(OptimizationWarning):
        front = optimize_pareto_global(three, CUBE, max_nodes=1000)
    assert len(front.values) < 30
    assert_covers(front, predict(three, POINTS), [1, 1, 1], "node_limit")


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"objective": lambda Y: Y[..., :1]}, ValueError, "two or more"),
        ({"maximize": [True] * 3}, ValueError, "maximize"),
        ({"atol": [1, 2, 3]}, ValueError, "atol"),
        ({"atol": 0}, ValueError, "atol"),
        ({"ref_point": [0]}, ValueError, "ref_point"),
        ({"ref_point": [100, 100]}, InfeasibilityError, "ref_point"),
    ],
)
def test_a_bad_front(two, arguments, error, words):
    with pytest.raises(error, match=words):
        optimize_pareto_global(two, CUBE, **arguments)


@pytest.mark.parametrize("num_restarts", [None, 0])
def test_three_equal_basins_are_three_tight_regions(branin, num_restarts):
    regions = near_optimal_regions(
        branin, SQUARE, 3.0, maximize=False, num_restarts=num_restarts
    )
    x = sample(SQUARE, 50_000)
    y = predict(branin, x)[:, 0]
    good = x[y <= y.min() + 2.95]
    inside = sets.is_inside(pickle.loads(pickle.dumps(regions)), good)
    assert (regions.status, len(regions)) == ("optimal", 3)
    assert (inside.sum(0) == 1).all()
    for region, rows in zip(regions, inside, strict=True):
        assert (region.bounds - torch.stack(good[rows].aminmax(dim=0))).abs().max() < 0.02
    assert " to " in repr(regions)


def test_a_regions_faces_follow_a_curved_constraint():
    mean = KernelSum([[0.2, 0, 0, 0]], [1.0], [0.25, *[torch.inf] * 3])
    ball = [(lambda x: 1 - x.norm(), True)]
    (region,) = regions = near_optimal_regions(
        mean, unit_box(4), 0.05, nonlinear_inequality_constraints=ball, max_nodes=3000
    )
    assert regions.status == "optimal"
    assert (region.bounds[1, 1:] > 0.99).all()


def test_a_region_is_tight_on_the_scale_of_a_logarithm():
    x = torch.logspace(-6, 0, 25, dtype=torch.float64)[:, None]
    model = fit(SingleTaskGP(x, -(x.log10() + 4).square(), input_transform=Log10([0])))
    (region,) = near_optimal_regions(model, x[[0, -1]], 1.0)
    assert region.bounds.log10()[:, 0].tolist() == pytest.approx([-5, -3], abs=0.15)


def test_printed_ranges_tell_their_ends_apart():
    regions = near_optimal_regions(KernelSum([[100005]], [1], 1), [[1e5], [100010]], 0.1)
    assert "100004.4" in repr(regions)


def test_a_within_that_covers_everything_gives_each_category_a_region():
    mean = KernelSum(POINTS[:20], torch.randn(20), 0.3)
    (whole,) = near_optimal_regions(mean, CUBE, 1e6)
    levels = dict.fromkeys([0, 1], (0.0, 0.5, 1.0))
    assert torch.equal(whole.bounds, CUBE)
    assert len(near_optimal_regions(mean, CUBE, 1e6, discrete_dims=levels)) == 1
    assert len(near_optimal_regions(mean, CUBE, 1e6, cat_dims=levels)) == 9


@pytest.mark.parametrize("arguments", [{"within": -1}, {"within": 1, "resolution": 0}])
def test_bad_regions(branin, arguments):
    with pytest.raises(ValueError, match=[*arguments][-1]):
        near_optimal_regions(branin, SQUARE, **arguments)


def test_both_can_be_shared_out(three, monkeypatch):
    monkeypatch.setattr(sharing, "_START_WORK", 0)
    grow, tasks, values = sharing._grow, [], predict(three, POINTS)
    monkeypatch.setattr(sharing, "_grow", lambda *task: tasks.append(1) or grow(*task))
    with ThreadPoolExecutor(2) as pool:
        shared = {"executor": pool, "num_restarts": 0}
        assert_covers(optimize_pareto_global(three, CUBE, **shared), values, [1, 1, 1])
        before = len(tasks)
        regions = near_optimal_regions(three.subset_output([0]), CUBE, 0.3, **shared)
    assert 0 < before < len(tasks)
    good = POINTS[values[:, 0] >= regions[0].value - 0.29]
    assert sets.is_inside(regions, good).any(0).all()


@pytest.mark.parametrize("is_front", [True, False])
def test_an_interrupt_carries_the_set_so_far(two, is_front):
    def interrupt(state):
        raise KeyboardInterrupt

    values, model = predict(two, POINTS), two if is_front else two.subset_output([0])
    call, more = (optimize_pareto_global, ()) if is_front else (near_optimal_regions, (1,))
    with pytest.raises(KeyboardInterrupt) as caught:
        call(model, CUBE, *more, callback=interrupt)
    result = caught.value.result
    if is_front:
        assert_covers(result, values, [1, 1], "stopped")
    else:
        good = POINTS[values[:, 0] >= values[:, 0].max() - 0.9]
        assert sets.is_inside(result, good).any(0).all()

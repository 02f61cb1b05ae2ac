"""What must hold of every whole search."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
import torch
from botorch.exceptions import OptimizationWarning
from botorch.models import SingleTaskGP
from gpytorch.constraints import Positive
from gpytorch.kernels import MaternKernel, RBFKernel
from gpytorch.likelihoods import GaussianLikelihood
from hypothesis import given, settings
from hypothesis import strategies as st

from botorch_palm import KernelSum, optimize_posterior_mean_global
from botorch_palm._bounding.bounds import mixture
from botorch_palm._bounding.choice.cascade import Cascade, Cuts
from botorch_palm._search import frontier
from botorch_palm._search.closed_form import ClosedForm
from test.models import data, predict, sample, unit_box
from test.problems import KERNELS, Sum, random_sum, seeds, sums

each_kernel = pytest.mark.parametrize("kernel", KERNELS)


def minimize(made, **arguments):
    return optimize_posterior_mean_global(
        made.public(), made.bounds, maximize=False, **arguments
    )


def check_search(made, **arguments):
    """The bound is below the oracle's value at the candidate and at an independent one."""
    result = minimize(made, **arguments)
    for point in (made.argmin(*made.bounds), result.candidate[0]):
        assert float(result.bound) <= made.exact(point.tolist()), made
    return result


@each_kernel
@settings(max_examples=15)
@given(data=st.data())
def test_random_problems_are_proved(kernel, data):
    assert check_search(data.draw(sums(kernel, max_dim=3))).status == "optimal"


@pytest.mark.parametrize("dim", [1, 2, 5])
def test_the_first_boxes_tile_the_bounds_and_are_finest_at_the_best_point(dim, monkeypatch):
    made, seen, assess = random_sum(dim, "rbf", dim), [], ClosedForm.assess

    def watched(method, boxes, cutoff, incumbent, deadline):
        seen.append((boxes, incumbent.point))
        return assess(method, boxes, cutoff, incumbent, deadline)

    monkeypatch.setattr(ClosedForm, "assess", watched)
    minimize(made)
    (boxes, best), bounds = seen[0], torch.as_tensor(made.bounds)
    points = torch.cat([best[None], sample(bounds, 500)])[:, None]
    inside = ((boxes.lower <= points) & (points <= boxes.upper)).all(-1)
    volumes = (boxes.upper - boxes.lower).prod(-1)
    assert (inside[1:].sum(-1) == 1).all()
    assert float(volumes.sum()) == pytest.approx(float((bounds[1] - bounds[0]).prod()))
    assert volumes[inside[0]].max() < volumes.max() / 8


def test_the_mixture_saves_boxes_where_matern_weights_cancel(monkeypatch):
    made = random_sum(0, "matern52", dim=6, style="interpolating", count=150)
    made.lengthscale *= 2
    made.weights = np.linalg.solve(
        made.kernels(made.centers), np.sin(5 * made.centers).sum(1)
    )
    with_it = check_search(made)
    monkeypatch.setattr(mixture, "_MAX_TERMS", 0)
    without = check_search(made)
    assert with_it.status == without.status == "optimal"
    assert with_it.num_nodes < without.num_nodes / 2


@each_kernel
def test_a_narrow_well_is_found_without_local_search(kernel):
    made = random_sum(1, kernel, dim=3, count=30)
    made.lengthscale = np.full(3, 0.002)
    made.weights = made.weights.clip(-1, 1)
    made.weights[7] = -3.0
    result = check_search(made, num_restarts=0)
    assert result.status == "optimal"
    assert float(result.value) == pytest.approx(-3, abs=1e-3)


@each_kernel
@pytest.mark.usefixtures("limits_expected")
def test_more_nodes_never_weaken_the_bound(kernel):
    made = random_sum(2, kernel, dim=4, style="interpolating", count=40)
    best = made.exact(made.argmin(*made.bounds).tolist())
    limits = [0, 1, 2, 50, 128, 129, 130, 200, 400, 800, 10**6]
    results = [minimize(made, max_nodes=limit) for limit in limits]
    for limit, result in zip(limits, results, strict=True):
        assert result.num_nodes <= limit
        assert -np.inf < float(result.bound) <= best
    assert [result.status for result in (results[1], results[-1])] == [
        "node_limit",
        "optimal",
    ]
    assert all(a.bound <= b.bound + 1e-9 for a, b in pairwise(results))
    assert all(a.bound <= b.bound for a, b in pairwise(results[-1].history))


@settings(max_examples=12)
@given(seed=seeds, kernel=st.sampled_from(KERNELS))
def test_symmetries(seed, kernel):
    made, rng = random_sum(seed, kernel, dim=3), np.random.default_rng(seed)
    base = minimize(made)

    def assert_same(result, scale=1.0, shift=0.0):
        assert result.status == "optimal"
        assert abs((result.value - shift) / scale - base.value) <= 1.2 * base.gap + 1e-6

    order, rows = rng.permutation(3), rng.permutation(12)
    centers = made.centers[rows][:, order]
    assert_same(
        minimize(
            Sum(kernel, centers, made.weights[rows], made.lengthscale[order], made.bounds)
        )
    )
    unit, origin = 10 ** rng.uniform(-6, 6, 3), 1e5 * rng.normal(size=3)
    centers, bounds = ((x + origin) * unit for x in (made.centers, made.bounds))
    assert_same(
        minimize(Sum(kernel, centers, made.weights, made.lengthscale * unit, bounds))
    )
    for scale, shift in ((-1e-9, 0.0), (-3e7, 1.0), (-1.0, 1e9)):
        flipped = replace(made, weights=scale * made.weights).public(shift)
        assert_same(optimize_posterior_mean_global(flipped, made.bounds), scale, shift)
    wider = minimize(replace(made, bounds=made.bounds + np.array([[-0.3], [0.5]])))
    assert wider.bound <= base.value


@pytest.mark.parametrize("poison", [torch.nan, torch.inf, -torch.inf])
@pytest.mark.parametrize("where", ["quadratic", "bound"])
@pytest.mark.usefixtures("limits_expected")
def test_a_bound_that_is_not_finite_proves_nothing(poison, where, monkeypatch):
    made = random_sum(3, "rbf")
    optimum = torch.tensor(made.argmin(*made.bounds))

    def spoil(values, boxes):
        holds = ((boxes.lower <= optimum) & (optimum <= boxes.upper)).all(-1)
        return torch.where(holds, poison, values)

    def cuts(self, stage, boxes, cutoff, real=Cascade.cuts):
        (quadratic,), *rest = real(self, stage, boxes, cutoff)
        quadratic.constant.copy_(spoil(quadratic.constant, boxes))
        return Cuts([quadratic], *rest)

    def assess(self, boxes, *rest, real=ClosedForm.assess):
        result = real(self, boxes, *rest)
        return replace(result, boxes=boxes, bound=spoil(result.bound, boxes))

    monkeypatch.setattr(
        *(
            (Cascade, "cuts", cuts)
            if where == "quadratic"
            else (ClosedForm, "assess", assess)
        )
    )
    result = check_search(made, num_restarts=0, max_nodes=3000)
    assert result.status != "optimal"


@each_kernel
@pytest.mark.parametrize("style", ["plain", "cancelling"])
def test_zero_tolerance_stops_at_the_precision_limit(kernel, style):
    with pytest.warns(OptimizationWarning, match="precision_limit") as caught:
        result = check_search(random_sum(5, kernel, style=style), atol=0, max_nodes=100_000)
    assert (result.status, len(caught)) == ("precision_limit", 1)
    assert result.gap < (1e-11 if style == "plain" else 1e-5)


@each_kernel
@pytest.mark.parametrize("lengthscale", [1e-3, 0.05, 1.0, 1e3])
@pytest.mark.parametrize("separation", [0.0, 1e-7])
@pytest.mark.filterwarnings("ignore")
def test_badly_conditioned_models_finish(kernel, lengthscale, separation):
    bounds = unit_box(2)
    x, y = data(bounds, 20)
    x, y = torch.cat([x, x[:4] + separation]), torch.cat([y, y[:4] + 0.2])
    base = RBFKernel() if kernel == "rbf" else MaternKernel(int(kernel[-2]) / 2)
    likelihood = GaussianLikelihood(noise_constraint=Positive())
    model = SingleTaskGP(x, y, likelihood=likelihood, covar_module=base)
    base.lengthscale, likelihood.noise = lengthscale, 1e-8
    result = optimize_posterior_mean_global(model, bounds, max_nodes=200_000)
    points = torch.cat([sample(bounds, 2048), x.clamp(0, 1)])
    assert result.status == "optimal"
    assert KernelSum.from_model(model)(points).max() <= result.bound
    assert abs(predict(model, result.candidate) - result.value) < 0.01


@each_kernel
@pytest.mark.parametrize("size", [1e3, 1e30, 1e300])
def test_a_box_far_wider_than_the_data(kernel, size):
    made = random_sum(6, kernel)
    near = minimize(replace(made, bounds=made.bounds + np.array([[-9.0], [9.0]])))
    result = minimize(
        replace(made, bounds=np.array([[-size] * 2, [size] * 2])), max_nodes=50_000
    )
    assert result.status == "optimal"
    assert abs(result.value - near.value) <= near.gap


def test_a_crowded_frontier_turns_depth_first_and_stays_small(monkeypatch):
    made = random_sum(7, "matern32", dim=6, style="interpolating", count=80)
    sizes = []

    def push(self, *arguments, real=frontier.Frontier.push):
        real(self, *arguments)
        sizes.append(len(self))

    monkeypatch.setattr(frontier.Frontier, "push", push)
    monkeypatch.setattr(ClosedForm, "MAX_BATCH", 64)
    roomy, largest = minimize(made), max(sizes)
    sizes.clear()
    monkeypatch.setattr(frontier, "_MAX_ENTRIES", 13 * 40)
    crowded = minimize(made)
    assert crowded.status == "optimal"
    assert abs(crowded.value - roomy.value) <= roomy.gap
    assert max(sizes) < largest / 2


@pytest.mark.usefixtures("limits_expected")
@pytest.mark.parametrize("kernel", ["rbf", "matern52"])
def test_a_hundred_columns(kernel):
    made = random_sum(8, kernel, dim=100, count=60)
    made.lengthscale /= 2
    result = minimize(made, max_nodes=500)
    best = made(made.argmin(*made.bounds, starts=1))
    assert result.bound <= result.value <= best + 1e-6


@pytest.mark.parametrize("kernel", ["rbf", "matern52"])
def test_one_dominant_basin_is_proved_in_many_columns(kernel):
    rng = np.random.default_rng(0)
    centers = 0.5 + rng.normal(size=(80, 14)) * rng.uniform(0.02, 0.25, (80, 1))
    made = Sum(
        kernel, centers, np.zeros(80), np.full(14, 0.5), np.array([[0.0] * 14, [1.0] * 14])
    )
    targets = -np.exp(-3 * np.linalg.norm(centers - 0.5, axis=1))
    made.weights = np.linalg.solve(made.kernels(centers) + 1e-3 * np.eye(80), targets)
    # Splitting each column just once would take 2**15 boxes.
    assert check_search(made, max_nodes=2**14).status == "optimal"


@each_kernel
def test_tensors_follow_the_model_and_not_the_default_device(kernel):
    """A tensor on `meta` has no data, so using one would fail."""
    made = random_sum(0, kernel, dim=4, style="interpolating", count=60)
    total = torch.arange(3), torch.ones(3), 1.5
    mean, space = (
        made.public(),
        {"discrete_dims": {0: [0, 0.5]}, "equality_constraints": [total]},
    )
    with torch.device("meta"):
        for arguments in ({}, space):
            result = optimize_posterior_mean_global(mean, made.bounds, **arguments)
            assert (result.status, result.candidate.device.type) == ("optimal", "cpu")

"""Random fronts and regions, judged by the models' own posteriors at feasible points."""

import warnings
from itertools import combinations

import numpy as np
import torch
from botorch.exceptions import CandidateGenerationError
from botorch.exceptions.errors import InfeasibilityError
from botorch.models import ModelListGP, SingleTaskGP
from gpytorch.kernels import MaternKernel, RBFKernel

from botorch_palm import (
    near_optimal_regions,
    optimize_pareto_global,
    optimize_posterior_mean_global,
)
from test import whole_call
from test.models import predict, sample, unit_box

FORMULAS = [
    lambda z, u: z[..., 0],
    lambda z, u: z[..., -1] + 0.3 * u[..., 0],
    lambda z, u: u.sum(-1),
    lambda z, u: (z[..., 0] - 0.4).abs(),
    lambda z, u: z.sigmoid().prod(-1) * (1 + u[..., -1]),
]


def uncovered(front, values, signs, slack=1e-9):
    """Return the rows that no row of the front is within its gap of."""
    signs = values.new_tensor(signs)
    ours = front.values * signs + front.gap + slack
    blocks = (values * signs).split(1000)
    return values[~torch.cat([(ours >= b[:, None]).all(-1).any(-1) for b in blocks])]


def is_inside(regions, points, slack=0.0):
    """Return `regions x n` flags."""
    ends = torch.stack([region.bounds.double() for region in regions])[:, :, None]
    return ((points >= ends[:, 0] - slack) & (points <= ends[:, 1] + slack)).all(-1)


def are_disjoint(regions):
    return all(
        ((a.bounds[1] < b.bounds[0]) | (b.bounds[1] < a.bounds[0])).any()
        for a, b in combinations(regions, 2)
    )


def _draw_limits(case):
    """A third of the searches have no local search, and a third are cut short."""
    limits = case.pick({}, {"num_restarts": 0}, {"max_nodes": int(case.rng.integers(600))})
    return {"timeout_sec": None, "max_nodes": 40_000} | limits


def _assert_feasible(case, x):
    assert (abs(case.unit(x) - 0.5) <= 0.5 + 1e-6).all()
    for margin in case.margins:
        assert (margin(x) >= -3 * whole_call.rounding(case)).all()


def _draw_objectives(case):
    """Return the directions, and the objectives as a function of `n x d` points."""
    values = case.means(case.sample(64))
    middle, spread = values.mean(0).to(case.dtype), values.std(0).to(case.dtype)
    count = case.pick(2, 2, 3)
    formulas = [FORMULAS[n] for n in case.rng.permutation(len(FORMULAS))[:count]]
    units = [case.pick(1, 1, 1e-4, 1e5) for _ in formulas]

    def objective(Y, X):
        z, u = (Y - middle) / spread, case.unit(X)
        return torch.stack([k * f(z, u) for k, f in zip(units, formulas, strict=True)], -1)

    if values.shape[1] == 2 and case.sometimes(0.5):
        return [case.pick(1, -1), case.pick(1, -1)], case.means
    case.keywords["objective"] = objective
    return [case.pick(1, -1) for _ in formulas], lambda x: objective(case.means(x), x)


def check_front(seed):
    with warnings.catch_warnings(action="ignore"):
        case = whole_call.draw(seed)
        whole_call.draw_outcome_constraint(case)
        signs, truth = _draw_objectives(case)
        typical, keywords = truth(case.sample(64)), case.keywords | _draw_limits(case)
        slack = whole_call.rounding(case) * (typical.std(0) + typical.abs().amax(0))
        wanted = truth(case.points) if len(case.points) else typical[:0]
        room = torch.full_like(wanted, torch.inf)
        if case.sometimes(0.3):
            keywords["ref_point"] = typical.median(0).values
            room = (wanted - keywords["ref_point"]) * wanted.new_tensor(signs) - slack
        try:
            flags = [sign > 0 for sign in signs]
            front = optimize_pareto_global(
                case.model, case.bounds, maximize=flags, **keywords
            )
        except InfeasibilityError:
            assert not (room > 0).all(-1).any()
            return "infeasible"
        except CandidateGenerationError:
            return "no feasible point yet"
        x, signed = front.candidates.double(), front.values * wanted.new_tensor(signs)
        _assert_feasible(case, x)
        assert ((truth(x) - front.values).abs() <= slack).all()
        assert ((signed[:, None] >= signed).all(-1).sum(0) == 1).all()
        for some in (front, front.thinned(3)):
            own = wanted[(room > some.gap).all(-1)]
            assert len(uncovered(some, own, signs, slack)) == 0
        return str(front.status)


def check_regions(seed):
    with warnings.catch_warnings(action="ignore"):
        case = whole_call.draw(seed)
        whole_call.draw_outcome_constraint(case)
        truth, sign = whole_call.draw_objective(case), case.pick(1, -1)
        typical, keywords = truth(case.sample(64)), case.keywords | {"maximize": sign > 0}
        within = case.pick(0.0, 0.1, 0.5, 2.0) * float(typical.std())
        try:
            best = optimize_posterior_mean_global(
                case.model, case.bounds, max_nodes=40_000, **keywords
            )
            regions = near_optimal_regions(
                case.model, case.bounds, within, **keywords, **_draw_limits(case)
            )
        except InfeasibilityError:
            assert len(case.points) == 0
            return "infeasible"
        except CandidateGenerationError:
            return "no feasible point yet"
        slack = whole_call.rounding(case) * (typical.std() + typical.abs().max())
        near = 1e-6 * case.bounds.abs().amax(0)
        x = torch.cat([region.candidate for region in regions]).double()
        values = torch.stack([region.value for region in regions])
        _assert_feasible(case, x)
        assert ((truth(x) - values).abs() <= slack).all()
        assert (sign * values.diff() <= 0).all()
        assert is_inside(regions, x).diagonal().all()
        points = torch.cat([case.points, best.candidate.double()])
        good = points[sign * (best.bound - truth(points)) <= within - slack]
        assert is_inside(regions, good, near).any(0).all()
        assert regions.status != "optimal" or are_disjoint(regions)
        return str(regions.status)


def planted(seed, dim, outputs):
    """Return a model with narrow peaks, and their places, which are at no training point.

    Each peak is the swing of an interpolant beyond a close pair of opposite values.
    """
    rng = np.random.default_rng(seed)
    pairs = torch.tensor(rng.uniform(0.1, 0.9, (4, dim)))
    ways = torch.nn.functional.normalize(torch.tensor(rng.normal(size=(4, dim))))
    x = torch.cat([pairs + 1e-4 * ways, pairs - 1e-4 * ways])
    members = []
    for _ in range(outputs):
        heights = torch.tensor(rng.uniform(0.02, 0.1, (4, 1)))
        y = torch.cat([heights, -heights])
        kernel = RBFKernel() if seed % 2 else MaternKernel()
        members.append(SingleTaskGP(x, y, 1e-6 * y.var() + 0 * y, covar_module=kernel))
        kernel.lengthscale = 0.002
    steps = torch.linspace(0, 0.005, 50, dtype=torch.float64)[:, None, None]
    return ModelListGP(*members).eval(), (pairs + steps * ways).flatten(0, 1)


def check_planted(seed):
    """With no local search, only the boxes can find the peaks."""
    with warnings.catch_warnings(action="ignore"):
        dim, outputs = 2 + seed % 3, 2 + seed // 3 % 2
        (model, near), bounds = planted(seed, dim, outputs), unit_box(dim)
        values = predict(model, torch.cat([near, sample(bounds, 500)]))
        atol, limits = 0.05 * values.amax(0), {"num_restarts": 0, "timeout_sec": None}
        front = optimize_pareto_global(model, bounds, atol=atol, **limits)
        assert len(uncovered(front, values, [1] * outputs)) == 0

        first, height = values[: len(near), 0], float(values[:, 0].max())
        regions = near_optimal_regions(model.models[0], bounds, 0.7 * height, **limits)
        assert is_inside(regions, near[first >= 0.31 * height]).any(0).all()
        assert front.status == regions.status == "optimal"
        return "optimal"

"""Random calls on models of features and formulas, judged by their own predictions."""

import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from botorch.acquisition import LogExpectedImprovement, UpperConfidenceBound
from botorch.acquisition.risk_measures import Expectation, WorstCase
from botorch.exceptions import CandidateGenerationError
from botorch.exceptions.errors import InfeasibilityError
from botorch.models import ModelListGP
from botorch.models.transforms import input as inputs
from botorch.models.transforms import outcome as outcomes
from botorch.sampling.pathwise import get_matheron_path_model
from gpytorch import kernels, means, variational

from benchmarks import feature_models as made
from benchmarks.feature_models import COPIES, build, means_at, plain
from botorch_palm import (
    near_optimal_regions,
    optimize_acqf_global,
    optimize_pareto_global,
    optimize_posterior_mean_global,
)
from test.models import sample
from test.sets import is_inside, uncovered


def _warp(data):
    return inputs.Warp(data.dim, list(range(data.dim)), bounds=data.bounds)


def _chain(*links):
    return inputs.ChainedInputTransform(**{f"link{n}": own for n, own in enumerate(links)})


def _logarithm(data):
    """The first column, moved to `[0.01, 1.01]`, and under `Log10`."""
    offset, ones = data.x.new_full((data.dim,), -0.01), data.x.new_ones(data.dim)
    shift = inputs.AffineInputTransform(data.dim, ones, offset)
    return data.normalize(), shift, inputs.Log10([0])


def _drift_before(*links, data, **options):
    steps = 0.05 * torch.randn(3, data.dim).to(data.x) + bool(options)
    drift = inputs.InputPerturbation(steps, **options)
    return plain(data.gp(input_transform=_chain(data.normalize(), drift, *links)))


def _path_of(data, y=None, **parts):
    return plain(get_matheron_path_model(data.gp(y, **parts)))


def _matern(data):
    return kernels.ScaleKernel(kernels.MaternKernel(1.5, active_dims=[data.dim - 1]))


def _paths_of_a_list(data):
    path = get_matheron_path_model(ModelListGP(data.gp(), data.gp(data.y.square())))
    return made.Fitted(
        path, lambda x: means_at(path, x)[:, 0].sum(-1), {"objective": lambda Y: Y.sum(-1)}
    )


def _steep_warps(data):
    fitted = made.warped_outputs(data)
    for model in fitted.model.train().models:
        for parameter in model.input_transform.parameters():
            parameter.data = 0.4 + torch.rand_like(parameter)
    return replace(fitted, model=fitted.model.eval())


MODELS = made.MODELS | {
    "unwhitened": partial(
        made.classifier, strategy=variational.UnwhitenedVariationalStrategy
    ),
    "clipped drift": lambda data: made.risk(WorstCase(COPIES), data, bounds=data.bounds),
    "clipped expectation": lambda data: made.risk(
        Expectation(COPIES), data, bounds=data.bounds
    ),
    "relative drift": lambda data: _drift_before(data=data, multiplicative=True),
    "drift before features": lambda data: _drift_before(made.AppendRatio(), data=data),
    "prior after a warp": lambda data: plain(
        data.gp(input_transform=_warp(data), mean_module=made.RateLaw())
    ),
    "trend after a warp": lambda data: plain(
        data.gp(input_transform=_warp(data), covar_module=kernels.PolynomialKernel(3))
    ),
    "features of a logarithm": lambda data: plain(
        data.gp(input_transform=_chain(*_logarithm(data), inputs.InteractionFeatures()))
    ),
    "linear in features": lambda data: plain(
        data.gp(
            input_transform=data.then(made.AppendRatio()),
            mean_module=means.LinearMean(data.dim + 1),
            covar_module=kernels.LinearKernel() + kernels.MaternKernel(0.5),
        )
    ),
    "periodic times matern": lambda data: plain(
        data.gp(covar_module=kernels.PeriodicKernel(active_dims=[0]) * _matern(data))
    ),
    "path of a matern": lambda data: _path_of(
        data, covar_module=_matern(data), mean_module=made.RateLaw()
    ),
    "path under log": lambda data: _path_of(
        data, data.y.exp(), outcome_transform=outcomes.Log(), input_transform=_warp(data)
    ),
    "steep warps": _steep_warps,
    "paths of a list": _paths_of_a_list,
}
WITH_VARIANCE = [
    *("rate law", "task priors", "periodic", "periodic times rbf", "interactions", "ratio"),
    *("deep kernel", "features of a logarithm", "periodic times matern"),
]


class Call:
    """A model in raw units, some keywords, and the feasible points of a dense sample."""

    def __init__(self, name, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.dim = dim = int(rng.integers(2, 4))
        dtype = self.pick(*[torch.float64] * 5, torch.float32)
        self.rounding = 1e-7 if dtype == torch.float64 else 2e-2
        width = torch.tensor(rng.choice([1.0, 0.125, 64.0], dim), dtype=dtype)
        lower = width * torch.tensor(rng.choice([0.0, -0.5, 3.0], dim), dtype=dtype)
        self.bounds = torch.stack([lower, lower + width])
        self.fitted = build(MODELS[name], self.bounds, seed, 8 * dim, self.pick(3, 15))
        self.keywords = {"timeout_sec": None, "max_nodes": 100_000}
        self.keywords |= self.pick(
            {}, {}, {"num_restarts": 0}, {"max_nodes": 1 + seed % 300}
        )
        corners = torch.cartesian_prod(*self.bounds.T)
        self.points, self.rooms = torch.cat([sample(self.bounds, 1024, seed), corners]), []
        self.pick(self._fix, self._level, self._equate, self._nothing, self._nothing)()
        self.pick(self._cut, self._hollow, self._nothing)()

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def unit(self, x):
        return (x - self.bounds[0]) / (self.bounds[1] - self.bounds[0])

    def values(self, x, function=None):
        if len(x) == 0:
            return x[:, 0].double()
        blocks = x.to(self.bounds).split(512)
        return torch.cat(
            [(function or self.fitted.value)(block) for block in blocks]
        ).double()

    def feasible(self):
        points = self.points
        for room in self.rooms:
            points = points[room(points) >= self.rounding]
        return points

    def assert_feasible(self, x):
        assert ((self.bounds[0] <= x) & (x <= self.bounds[1])).all()
        assert all((room(x) >= -self.rounding).all() for room in self.rooms)

    def limit_the_outcome(self):
        """Keep the first output's mean below its median."""
        fitted = self.fitted
        first = plain(fitted.model).value if fitted.keywords else fitted.value
        values = self.values(self.points, first)
        limit, spread = values.median(), values.std()
        row = torch.eye(fitted.model.num_outputs if fitted.keywords else 1)[:1].double()
        self.keywords["outcome_constraints"] = row, limit.view(1, 1)
        self.rooms.append(lambda x: (limit - self.values(x, first)) / spread)

    def _nothing(self):
        pass

    def _fix(self):
        column = int(self.rng.integers(self.dim))
        value = self.bounds[0].lerp(self.bounds[1], self.pick(0.0, 0.25))[column]
        self.keywords["fixed_features"] = {column: float(value)}
        self.points[:, column] = value

    def _level(self):
        column = int(self.rng.integers(self.dim))
        levels = torch.linspace(*self.bounds[:, column], 5, dtype=self.bounds.dtype)
        self.keywords["discrete_dims"] = {column: levels.tolist()}
        self.points[:, column] = levels[torch.arange(len(self.points)) % 5]

    def _row(self, total):
        """Return BoTorch's form of the first two columns' sum in the unit cube."""
        slopes = 1 / self.bounds.diff(dim=0)[0, :2]
        return [(torch.arange(2), slopes, total + float(slopes @ self.bounds[0, :2]))]

    def _equate(self):
        self.keywords["equality_constraints"] = self._row(1.0)
        shares = 1 - self.unit(self.points)[:, 0]
        self.points[:, 1] = self.bounds[0, 1].lerp(self.bounds[1, 1], shares)

    def _cut(self):
        self.keywords["inequality_constraints"] = self._row(0.75)
        self.rooms.append(lambda x: self.unit(x)[:, :2].sum(-1) - 0.75)

    def _hollow(self):
        def room(x):
            return (self.unit(x) - 0.4).square().sum(-1) - 0.15

        self.keywords["nonlinear_inequality_constraints"] = [(room, True)]
        self.rooms.append(room)


def _assert_optimum(call, result, truth, sign):
    values = sign * call.values(call.feasible(), truth)
    slack = call.rounding * (1 + float(result.value.abs()))
    call.assert_feasible(result.candidate)
    assert abs(result.value - call.values(result.candidate, truth)) <= slack
    assert (values <= sign * result.bound + slack).all()
    return result.status


def check_optimum(call):
    sign, fitted = call.pick(1, -1), call.fitted
    if call.pick(True, False, False):
        call.limit_the_outcome()
    result = optimize_posterior_mean_global(
        fitted.model, call.bounds, maximize=sign > 0, **fitted.keywords, **call.keywords
    )
    return _assert_optimum(call, result, fitted.value, sign)


def check_regions(call):
    sign, fitted, points = call.pick(1, -1), call.fitted, call.feasible()
    within = 0.2 * float(call.values(call.points).std())
    regions = near_optimal_regions(
        fitted.model,
        call.bounds,
        within,
        maximize=sign > 0,
        **fitted.keywords,
        **call.keywords,
    )
    if regions.status == "optimal":
        best, values = sign * regions[0].value, sign * call.values(points)
        good = points[values >= best - within + (1e-3 + call.rounding) * (1 + best.abs())]
        assert is_inside(regions, good.double(), call.rounding).any(0).all()
    for region in regions:
        call.assert_feasible(region.candidate)
    return regions.status


def check_front(call):
    """The model's value, against the sum of the inputs."""
    fitted, signs = call.fitted, [call.pick(1, -1), call.pick(1, -1)]
    if "posterior_transform" in fitted.keywords:
        return check_optimum(call)
    first = fitted.keywords.get("objective", lambda Y: Y[..., 0])

    def truth(x):
        return torch.stack([call.values(x), call.unit(x).sum(-1).double()], -1)

    front = optimize_pareto_global(
        fitted.model,
        call.bounds,
        objective=lambda Y, X: torch.stack([first(Y), call.unit(X).sum(-1)], -1),
        maximize=[sign > 0 for sign in signs],
        **call.keywords,
    )
    slack = call.rounding * (1 + front.values.abs().amax(0))
    call.assert_feasible(front.candidates)
    assert ((front.values - truth(front.candidates)).abs() <= slack).all()
    assert len(uncovered(front, truth(call.feasible()), signs, slack)) == 0
    return front.status


def check_acquisition(call):
    model, maximize = call.fitted.model, call.pick(True, False)
    function = call.pick(
        UpperConfidenceBound(model, 4.0, maximize=maximize),
        LogExpectedImprovement(model, call.values(call.points).median(), maximize=maximize),
    )
    call.fitted = replace(call.fitted, value=lambda x: function(x[:, None]))
    result = optimize_acqf_global(function, call.bounds, **call.keywords)
    return _assert_optimum(call, result, call.fitted.value, 1)


def check(seed, name=None, kind=None):
    """Make one call, and return its status. The seed picks what is not given."""
    name = name or list(MODELS)[seed % len(MODELS)]
    with warnings.catch_warnings(action="ignore"):
        call = Call(name, seed)
        kinds = [check_optimum, check_optimum, check_regions, check_front]
        kind = kind or call.pick(*kinds, *[check_acquisition] * 2 * (name in WITH_VARIANCE))
        try:
            with torch.no_grad():
                return str(kind(call))
        except InfeasibilityError:
            assert len(call.feasible()) == 0
            return "infeasible"
        except CandidateGenerationError:
            assert call.keywords["max_nodes"] < 100_000
            return "no feasible point yet"

"""Small calls that mix penalties, jumps on levels, float32, warps, scaled rows and caution.

Each is judged on a grid, by the model's own posterior and the very functions that were
passed. Thresholds lie on grid points, where a translation is most likely to differ.
"""

import math
import operator
import warnings
from statistics import NormalDist

import numpy as np
import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.exceptions.errors import CandidateGenerationError, InfeasibilityError
from botorch.models import ModelList, SingleTaskGP
from botorch.models.deterministic import GenericDeterministicModel
from botorch.models.transforms import input as inputs
from botorch.models.utils.gpytorch_modules import get_matern_kernel_with_gamma_prior
from gpytorch.means import Mean

from botorch_palm import optimize_posterior_mean_global
from test.models import data, fit

COMPARISONS = [operator.gt, operator.ge, operator.lt, operator.le, operator.eq, operator.ne]


class Call:
    """A random call, and how its statement is evaluated.

    Attributes:
        value: From `n x 2` means and standard deviations and `n x d` points to values.
        margins: From the same to how far points are inside a constraint, with a tolerance.
    """

    dims, max_nodes = (1, 2, 2, 2, 3, 3), 100_000
    dtypes = *[torch.float64] * 3, torch.float32
    ranges = (0.0, 1.0), (0.0, 1.0), (0.0, 10.0), (-2.0, 3.0), (0.1, 1.1), (10.0, 1010.0)

    def __init__(self, seed, smoothness=None):
        self.rng, self.keywords, self.margins = np.random.default_rng(seed), {}, []
        self.dim, self.sign = self.pick(*self.dims), self.pick(1, -1)
        self.dtype = self.pick(*self.dtypes)
        self.rounding = 1e-7 if self.dtype == torch.float64 else 2e-3
        self.bounds = torch.tensor(
            np.array([self.pick(*self.ranges) for _ in range(self.dim)]).T
        )
        self.unit = self.pick(1.0, 1.0, 1e-3, 1e4)
        self.model = self._model(seed, smoothness)
        self._draw_space()
        self.means, self.deviations = self.moments(self.grids[0])
        self.value = self._caution() if self.sometimes(0.25) else self._objective()
        self._draw_constraints()

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def sometimes(self, chance):
        return self.rng.uniform() < chance

    def moments(self, x):
        with torch.no_grad():
            posterior = self.model.posterior(x.to(self.dtype)[:, None])
        return posterior.mean[:, 0], posterior.variance[:, 0].sqrt()

    def _model(self, seed, smoothness):
        x, y = data(self.bounds, int(self.rng.integers(8, 25)), 2, seed)
        box, links, column = self.bounds.clone(), {}, int(self.rng.integers(self.dim))
        if box[0, column] > 0 and self.sometimes(0.7):
            links["log"], box[:, column] = inputs.Log10([column]), box[:, column].log10()
        links["scale"] = inputs.Normalize(self.dim, bounds=box)
        if warp := self._warp(torch.tensor([[0.0], [1.0]]).repeat(1, self.dim)):
            links["warp"] = warp
        x, y = x.to(self.dtype), self.unit * y.to(self.dtype)
        links |= self._last_link(inputs.ChainedInputTransform(**links).to(x))
        transform = inputs.ChainedInputTransform(**links).to(x)
        noise = (0.01 * y.var(0)).expand_as(y)
        torch.manual_seed(seed)
        kernel = smoothness and get_matern_kernel_with_gamma_prior(
            self.dim, torch.Size([2])
        )
        if kernel:
            kernel.base_kernel.nu = smoothness
        return fit(
            SingleTaskGP(
                x,
                y,
                noise,
                covar_module=kernel,
                mean_module=self._prior(),
                input_transform=transform,
            )
        )

    def _prior(self):
        return None

    def _last_link(self, before):
        return {}

    def _warp(self, unit):
        if not self.sometimes(0.25):
            return None
        warp = inputs.Warp(self.dim, [self.dim - 1], bounds=unit)
        for concentration in warp.parameters():
            concentration.requires_grad_(False).fill_(self.rng.uniform(0.6, 1.8))
        return warp

    def _draw_space(self):
        """A float32 level may stand for its decimal or for itself: a grid for each."""
        levels, fixed, axes = {}, {}, []
        for column, (lower, upper) in enumerate(self.bounds.T.tolist()):
            is_discrete = self.sometimes(0.45)
            steps = self.pick(2, 5, 10) if is_discrete else (200, 40, 10)[self.dim - 1]
            values = [round(v, 6) for v in np.linspace(lower, upper, steps + 1).tolist()]
            if is_discrete:
                levels[column] = self.pick(list, torch.tensor)(values)
            elif self.dim > 1 and self.sometimes(0.1):
                values = [fixed.setdefault(column, self.pick(*values))]
            own = torch.tensor(values, dtype=torch.float64)
            given = levels.get(column)
            axes.append((own, given.double() if torch.is_tensor(given) else own))
        self.keywords |= {"discrete_dims": levels, "fixed_features": fixed}
        self.grids = [
            torch.cartesian_prod(*reading).view(-1, self.dim)
            for reading in zip(*axes, strict=True)
        ]

    def _some_row(self):
        return int(self.rng.integers(len(self.means)))

    def _excess(self):
        """Return a function of the point, its value at a grid point, and its spread."""
        a, b = self.rng.integers(self.dim, size=2).tolist()
        function = self.pick(
            lambda x: x[..., a],
            lambda x: x[..., a],
            lambda x: x[..., a] / 10,
            lambda x: 3 * x[..., a] - 0.1,
            lambda x: (x[..., a] + 3).log(),
            lambda x: x[..., a] + x[..., b],
            lambda x: x[..., a] * x[..., b],
            lambda x: x.mean(-1),
            lambda x: x.norm(dim=-1),
        )
        values = function(self.grids[0].to(self.dtype))
        threshold = float(values[self._some_row()])
        threshold = self.pick(threshold, float(f"{threshold:.6g}"))
        return function, threshold, float(values.max() - values.min()) or 1.0

    def _condition(self):
        (function, threshold, _), compare = self._excess(), self.pick(*COMPARISONS[:4])
        if self.sometimes(0.2):
            column, compare = int(self.rng.integers(self.dim)), self.pick(*COMPARISONS[4:])
            value = float(self.grids[0][self._some_row(), column])
            return lambda x: compare(x[..., column], value)
        return lambda x: compare(function(x), threshold)

    def _term(self):
        """Return a function from a value to be maximised, `Y` and `X`, to a new value."""
        holds, (function, threshold, spread) = self._condition(), self._excess()
        weight, step = self.pick(10, 1e3, 1e6), self.pick(0.3, 2.0)
        # A penalty magnifies the statement's own rounding.
        weight = weight if self.dtype == torch.float64 else min(weight, 1e3)
        limit = (
            float(self.means[:, 1].nanquantile(self.rng.uniform(0.3, 0.9)))
            + 0.01 * self.unit
        )

        def over(X):
            return (function(X) - threshold) / spread

        return self.pick(
            lambda z, Y, X: z - weight * over(X).clamp(min=0),
            lambda z, Y, X: z - weight * over(X).relu() ** 2,
            lambda z, Y, X: z - weight * ((Y[..., 1] - limit) / self.unit).clamp(min=0),
            lambda z, Y, X: z - weight * (over(X) > 0) * over(X),
            lambda z, Y, X: z - step * holds(X),
            lambda z, Y, X: z + step * holds(X).to(X),
            lambda z, Y, X: torch.where(holds(X), z, z - weight),
            lambda z, Y, X: torch.where(holds(X), z, -math.inf),
            lambda z, Y, X: torch.where(Y[..., 1] <= limit, z, z - step),
            lambda z, Y, X: z - step * over(X).abs(),
        )

    def _objective(self):
        terms = [self._term() for _ in range(self.pick(0, 1, 1, 1, 2, 2))]

        def objective(Y, X):
            value = Y[..., 0] / self.unit
            for term in terms:
                value = term(value, Y, X)
            return self.sign * self.unit * value

        self.keywords["objective"] = objective
        return lambda means, _, x: objective(means, x)

    def _caution(self):
        first = ScalarizedPosteriorTransform(torch.tensor([1.0, 0.0], dtype=self.dtype))
        weight = self.pick(0.5, 2)
        self.keywords |= {"posterior_transform": first, "risk_aversion": weight}
        return lambda means, deviations, _: (means - self.sign * weight * deviations)[:, 0]

    def _draw_constraints(self):
        for draw in (self._draw_row, self._draw_outcome_row, self._draw_nonlinear):
            if self.sometimes(0.35):
                draw(self.pick(1.0, 1.0, 1e-6, 1e5))

    def _draw_row(self, scale):
        weights = self.bounds.new_tensor([self.pick(1, -1, 0.3, 2) for _ in self.bounds.T])
        rhs, is_equality = (
            float(self.grids[0][self._some_row()] @ weights),
            self.sometimes(0.3),
        )
        size = float(weights.abs() @ self.bounds.abs().amax(0))
        name = "equality_constraints" if is_equality else "inequality_constraints"
        self.keywords[name] = [(torch.arange(self.dim), scale * weights, scale * rhs)]

        def margin(means, deviations, x):
            excess = (x.double() @ weights - rhs) / size
            return 1e-15 + (-excess.abs() if is_equality else excess)

        self.margins.append((margin, 1e-8 if self.dtype == torch.float64 else 1e-6))

    def _draw_outcome_row(self, scale):
        confidence = self.pick(None, 0.95)
        score = NormalDist().inv_cdf(confidence or 0.5)
        values = (self.means + score * self.deviations)[:, 1].double()
        values = values.nan_to_num() if values.isnan().all() else values
        limit = float(values.nanquantile(self.rng.uniform(0.2, 0.8))) + 0.01 * self.unit
        row = scale * self.bounds.new_tensor([[0, 1, limit]])
        self.keywords["outcome_constraints"] = row[:, :2], row[:, 2:]
        self.keywords["confidence"] = confidence

        def margin(means, deviations, x):
            return (limit - (means + score * deviations)[:, 1]) / self.unit - self.rounding

        self.margins.append((margin, 2 * self.rounding))

    def _draw_nonlinear(self, scale):
        holds, (function, threshold, spread) = self._condition(), self._excess()
        sign = self.pick(1, -1)
        constraint, size = self.pick(
            (lambda x: scale * (holds(x).to(x) - 0.5), 0),
            (lambda x: sign * scale * (function(x) - threshold), spread + abs(threshold)),
        )
        self.keywords["nonlinear_inequality_constraints"] = [(constraint, True)]
        tolerance = size * (1e-8 if self.dtype == torch.float64 else 1e-6)
        self.margins.append((lambda _, __, x: constraint(x) / scale, tolerance))

    def passed_model(self):
        return self.model

    def solve(self):
        return optimize_posterior_mean_global(
            self.passed_model(),
            self.bounds,
            maximize=self.sign > 0,
            max_nodes=self.max_nodes,
            timeout_sec=None,
            **self.keywords,
        )

    def merits(self, points, is_lenient=False):
        """Return the values to be maximised, with minus infinity at infeasible points."""
        arguments = *self.moments(points), points.to(self.dtype)
        merits = self.sign * self.value(*arguments).double()
        merits[arguments[0].isnan().any(-1)] = -math.inf  # Beyond a reversed warp's end.
        for margin, tolerance in self.margins:
            merits[margin(*arguments) < -tolerance * is_lenient] = -math.inf
        return merits


class AtVertices(Call):
    """Its thresholds lie on faces, so rounding may decide whether a level is feasible."""

    def _some_row(self):
        grid, levels = self.grids[0], self.keywords["discrete_dims"]
        is_special = (grid == grid.amin(0)) | (grid == grid.amax(0))
        is_special[:, list(levels)] = True
        return self.pick(*is_special.all(-1).nonzero()[:, 0].tolist())

    def _draw_constraints(self):
        self._draw_nonlinear(self.pick(1.0, 1e-6, 1e5))


class RowsAtVertices(AtVertices):
    """Its linear row has a right-hand side that was summed in float32, at a vertex."""

    dtypes = (torch.float32,)

    def _draw_constraints(self):
        weights = torch.tensor([self.pick(1, -1, 0.3, -0.7, 1 / 3) for _ in self.bounds.T])
        weights = self.pick(1.0, 1.0, 1e-6, 1e5) * weights.float()
        rhs = float((self.grids[0][self._some_row()].float() * weights).sum())
        size = float(weights.abs().double() @ self.bounds.abs().amax(0))
        is_equality = self.sometimes(0.3)
        name = "equality_constraints" if is_equality else "inequality_constraints"
        self.keywords[name] = [(torch.arange(self.dim), weights, rhs)]

        def margin(means, deviations, x):
            excess = ((x * weights).sum(-1) - rhs) / size
            return -excess.abs() if is_equality else excess

        self.margins.append((margin, 1e-6))


class CountsAtVertices(AtVertices):
    """Its cardinality constraint has a threshold that a vertex just reaches."""

    dtypes = torch.float32, torch.float64

    def _draw_constraints(self):
        sizes = self.grids[0][self._some_row()].abs()
        threshold = self.pick(*sizes.tolist()) or 0.3
        at_least = max(1, int((sizes >= threshold).sum()))
        at_most = self.pick(self.dim, max(at_least, int(sizes.count_nonzero())))
        threshold = self.pick(threshold, float(np.float32(threshold)))
        self.keywords["cardinality_constraints"] = [
            (range(self.dim), at_most, at_least, threshold)
        ]

        def margin(means, deviations, x):
            last = x.abs().topk(at_least).values[:, -1]
            return ((last - threshold) / threshold).minimum(at_most - x.count_nonzero(-1))

        self.margins.append((margin, 1e-7))


class RootsAtVertices(AtVertices):
    """The domain of a root in its objective ends at a vertex, and its edge is favoured."""

    dtypes = torch.float32, torch.float32, torch.float64
    _draw_constraints = Call._draw_constraints

    def _objective(self):
        (function, threshold, spread), side = self._excess(), self.pick(1, -1)
        weight, power = self.pick(-3, -3, 1), self.pick(0.5, 0.5, 1.5)

        def objective(Y, X):
            inside = side * (function(X) - threshold) / spread
            value = Y[..., 0] / self.unit - 9 * inside + weight * inside**power
            return self.sign * self.unit * value

        self.keywords["objective"] = objective
        return lambda means, _, x: objective(means, x)

    _caution = _objective

    def merits(self, points, is_lenient=False):
        return super().merits(points, is_lenient).nan_to_num(-math.inf, neginf=-math.inf)


class FlatWarps(AtVertices):
    """Its warp may saturate, run backwards, or end short of the bounds."""

    dtypes = (torch.float64,)
    _draw_constraints = Call._draw_constraints

    def _warp(self, unit):
        bounds = unit.lerp(1 - unit, self.pick(0.0, 0.0, 0.0, 0.15))
        columns = self.pick([0], [*range(self.dim)])
        warp = inputs.Warp(self.dim, columns, reverse=self.sometimes(0.3), bounds=bounds)
        for concentration in warp.parameters():
            concentration.requires_grad_(False).fill_(self.pick(0.3, 0.8, 1.9, 3, 8, 25))
        return warp


class KnownOutputs(Call):
    """A third output is a formula with a penalty or a jump, so it is traced by itself."""

    def _objective(self):
        of_others, term = super()._objective(), self._term()
        own, weight = self.keywords["objective"], self.sign * self.unit

        def known(X):
            zeros = 0 * X[..., [0, 0]]
            return term(zeros[..., 0], zeros, X)

        self.known = GenericDeterministicModel(lambda X: known(X)[..., None])
        self.keywords["objective"] = lambda Y, X: own(Y, X) + weight * Y[..., 2]
        return lambda means, _, x: of_others(means, _, x) + weight * known(x)

    _caution = _objective

    def _draw_outcome_row(self, scale):
        super()._draw_outcome_row(scale)
        row, limit = self.keywords["outcome_constraints"]
        self.keywords["outcome_constraints"] = torch.nn.functional.pad(row, (0, 1)), limit

    def passed_model(self):
        return ModelList(self.model, self.known)


class PriorMeans(Call):
    """Its prior mean has a jump, a kink or a ratio, between the grid's points."""

    def _prior(self):
        edge, step = self.rng.uniform(0.2, 0.8), self.pick(-1, 0.3, 2)
        return Prior(
            self.pick(
                lambda z: step * (z[..., 0] > edge).to(z),
                lambda z: torch.where(z.mean(-1) < edge, step * z[..., -1], 0.0),
                lambda z: step * (z[..., 0] - edge).abs(),
                lambda z: step * z[..., -1] / (0.1 + z.sum(-1)),
            )
        )


class AfterTransforms(AtVertices):
    """A transform or its prior mean has a jump or a root's edge, at a transformed level."""

    dtypes = torch.float32, torch.float64
    ranges = (0.1, 0.8), (0.1, 1.1), (-2.0, 3.3), (10.0, 1010.0)
    _draw_constraints = Call._draw_constraints

    def _last_link(self, before):
        share, step = self.pick(0.2, 0.4, 0.5, 0.6, 0.8), self.pick(-2, 2)
        level = torch.lerp(*self.bounds, share).round(decimals=6).to(self.dtype)
        column, compare = int(self.rng.integers(self.dim)), self.pick(*COMPARISONS[:4])
        edge = float(before(level[None])[0, column])
        edge, side = self.pick(edge, float(f"{edge:.6g}")), self.pick(1, -1)
        self.term = self.pick(
            lambda z: step * compare(z[..., column], edge).to(z),
            lambda z: torch.where(compare(3 * z[..., column], 3 * edge), z[..., 0], step),
        )
        if self.sometimes(0.5):
            term, self.term = self.term, None
            return {"last": Last(term)}
        if self.sometimes(0.3):
            self.root = lambda z: step * (side * (z[..., column] - edge)).sqrt()
        return {}

    def _prior(self):
        return self.term and Prior(self.term)

    def _model(self, seed, smoothness):
        """The data may lie outside a root's domain, so the root comes after the fit."""
        self.root = None
        model = super()._model(seed, smoothness)
        if self.root is not None:
            model.posterior(self.bounds.to(self.dtype))
            model.mean_module.function = self.root
        return model


class Last(inputs.InputTransform):
    """It adds a function of the inputs to the first."""

    transform_on_train = transform_on_eval = transform_on_fantasize = True

    def __init__(self, function):
        super().__init__()
        self.function = function

    def transform(self, X):
        return torch.cat([X[..., :1] + self.function(X)[..., None] / 4, X[..., 1:]], -1)


class Prior(Mean):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, z):
        return self.function(z)


def check(seed, smoothness=None, kind=Call):
    """The candidate is feasible and has its value, and no grid point is much better."""
    with warnings.catch_warnings(action="ignore"):
        call = kind(seed, smoothness)
        best = float(torch.minimum(*map(call.merits, call.grids)).max())
        try:
            result = call.solve()
        except InfeasibilityError:
            assert best == -math.inf
            return "infeasible"
        except CandidateGenerationError as error:
            if best > -math.inf or "precision_limit" not in str(error):
                raise
            return "undecided"
        there = float(call.merits(result.candidate, is_lenient=True))
    value, bound = call.sign * float(result.value), call.sign * float(result.bound)
    size = call.unit + abs(value)
    assert abs(there - value) <= call.rounding * size, (there, value)
    assert best <= bound + call.rounding * size, (best, bound)
    assert best <= value + (1e-3 + call.rounding) * size, (best, value, result.status)
    assert result.status != "node_limit", (value, bound)
    return str(result.status)


def check_matern(seed):
    return check(seed, (0.5, 1.5, 2.5)[seed % 3])


def check_at_vertices(seed):
    return check(seed, kind=AtVertices)


def check_rows_at_vertices(seed):
    return check(seed, kind=RowsAtVertices)


def check_counts_at_vertices(seed):
    return check(seed, kind=CountsAtVertices)


def check_roots_at_vertices(seed):
    return check(seed, kind=RootsAtVertices)


def check_flat_warps(seed):
    return check(seed, kind=FlatWarps)


def check_known_outputs(seed):
    return check(seed, kind=KnownOutputs)


def check_prior_means(seed):
    return check(seed, kind=PriorMeans)


def check_after_transforms(seed):
    return check(seed, kind=AfterTransforms)


CHECKS = (
    check,
    check_matern,
    check_at_vertices,
    check_rows_at_vertices,
    check_counts_at_vertices,
    check_roots_at_vertices,
    check_flat_warps,
    check_known_outputs,
    check_prior_means,
    check_after_transforms,
)

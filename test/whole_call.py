"""Random models on random spaces, judged by their own posteriors at feasible points."""

import warnings
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import torch
from botorch import models
from botorch.acquisition import analytic
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.exceptions.errors import InfeasibilityError
from botorch.models.deterministic import GenericDeterministicModel
from botorch.models.transforms import input as inputs
from botorch.models.transforms import outcome as outcomes
from botorch.optim.fit import fit_gpytorch_mll_scipy
from gpytorch import kernels, means
from gpytorch.mlls import ExactMarginalLogLikelihood

from botorch_palm import optimize_acqf_global, optimize_posterior_mean_global

FAMILIES = [
    "single",
    "single",
    "two outputs",
    "list",
    "mixed",
    "tasks",
    "encoded",
    "kronecker",
]
POINTS = 600


@dataclass
class Case:
    """A call, and the points of its space that have passed its constraints so far."""

    rng: np.random.Generator
    family: str
    dtype: torch.dtype
    bounds: torch.Tensor
    categorical: dict[int, list[float]]
    with_variance: bool
    model: torch.nn.Module = None
    points: torch.Tensor = None
    keywords: dict = field(default_factory=dict)
    # Each maps `n x d` points to how far they are inside a constraint, in its own scale.
    margins: list = field(default_factory=list)

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def sometimes(self, chance):
        return self.rng.uniform() < chance

    def sample(self, count):
        shares = torch.tensor(self.rng.uniform(-0.1, 1.1, (count, self.dim))).clamp(0, 1)
        x = self.bounds[0].lerp(self.bounds[1], shares)
        for column, values in self.categorical.items():
            x[:, column] = torch.tensor(self.rng.permutation(np.resize(values, count)))
        return x

    def unit(self, x):
        return (x - self.bounds[0].to(x)) / (self.bounds[1] - self.bounds[0]).to(x)

    @property
    def dim(self):
        return self.bounds.shape[1]

    def posterior(self, x):
        with torch.no_grad():
            return self.model.posterior(x.to(self.dtype)[:, None])

    def means(self, x):
        return self.posterior(x).mean[:, 0].double()

    def require(self, margin):
        self.margins.append(margin)
        self.points = (
            self.points[margin(self.points) >= 0] if len(self.points) else self.points
        )


def _kernel(case, count, **batch):
    def one(columns):
        kind = case.pick(kernels.RBFKernel, kernels.MaternKernel, kernels.RQKernel)
        extra = {"nu": case.pick(1.5, 2.5)} if kind is kernels.MaternKernel else {}
        return kind(ard_num_dims=len(columns), active_dims=columns, **extra, **batch)

    order = case.rng.permutation(count).tolist()
    last = kernels.RBFKernel if case.with_variance else kernels.LinearKernel
    return case.pick(
        lambda: one(order),
        lambda: kernels.ScaleKernel(one(order), **batch),
        lambda: one(order[:1]) * one(order[1:]),
        lambda: kernels.ScaleKernel(one(order[:1]), **batch) + one(order),
        lambda: one(order) + last(active_dims=order[:2], **batch),
    )()


def _input_transform(case, may_warp):
    free = [c for c in case.rng.permutation(case.dim).tolist() if c not in case.categorical]
    box, links = case.bounds.to(case.dtype), {}
    if may_warp and box[0, free[0]] > 0 and case.sometimes(0.5):
        links["log"], box = inputs.Log10(free[:1]), box.clone()
        box[:, free[0]] = box[:, free[0]].log10()
    links["scale"] = inputs.Normalize(case.dim, indices=free, bounds=box)
    if may_warp and case.sometimes(0.25):
        unit = torch.tensor([[0.0], [1.0]], dtype=case.dtype).repeat(1, case.dim)
        links["warp"] = inputs.Warp(case.dim, free[-1:], bounds=unit)
        links["warp"].concentration0.data.fill_(case.rng.uniform(0.6, 1.8))
        links["warp"].concentration1.data.fill_(case.rng.uniform(0.6, 1.8))
    return links


def _model(case, family):
    rng, x = case.rng, case.sample(int(case.rng.integers(12, 30))).to(case.dtype)
    width = 2 if family in ("two outputs", "kronecker") else 1
    waves = torch.tensor(rng.normal(size=(case.dim, width)) * 3).to(x)
    y = (case.unit(x) @ waves).sin() + 0.05 * torch.tensor(
        rng.normal(size=(len(x), width))
    ).to(x)
    y = (y + case.pick(0, 5)) * case.pick(1, 1e-3, 1e4)
    links, extra = _input_transform(case, case.family != "list"), {}
    categories = list(case.categorical)
    if family == "encoded":
        encoders = {categories[0]: partial(torch.nn.functional.one_hot, num_classes=3)}
        links["encode"] = inputs.NumericToCategoricalEncoding(
            case.dim, {categories[0]: 3}, encoders
        )
    extra["input_transform"] = inputs.ChainedInputTransform(**links)
    if family == "mixed":
        model = models.MixedSingleTaskGP(x, y, categories, **extra)
    elif family == "tasks":
        extra["mean_module"] = case.pick(None, means.LinearMean(case.dim))
        model = models.MultiTaskGP(x, y, categories[0], output_tasks=[1], **extra)
    elif family == "kronecker":
        model = models.KroneckerMultiTaskGP(
            x, y, outcome_transform=outcomes.Standardize(2), **extra
        )
    else:
        batch = {"batch_shape": torch.Size([2])} if width == 2 else {}
        count = case.dim + 2 * (family == "encoded")
        if case.with_variance and width == 1 and case.sometimes(0.2):
            y = (y / y.std()).exp()
            extra["outcome_transform"] = outcomes.ChainedOutcomeTransform(
                log=outcomes.Log(), scale=outcomes.Standardize(1)
            )
        noise = (
            None
            if "outcome_transform" in extra
            else case.pick(None, (0.01 * y.var(0)).expand_as(y))
        )
        extra["mean_module"] = case.pick(None, None, means.LinearMean(count, **batch))
        model = models.SingleTaskGP(
            x, y, noise, covar_module=_kernel(case, count, **batch), **extra
        )
    mll = ExactMarginalLogLikelihood(model.likelihood, model.to(x)).train()
    fit_gpytorch_mll_scipy(mll, options={"maxiter": int(rng.integers(1, 6))})
    return model.eval()


def _usable_model(case, family):
    """Draw again if BoTorch cannot fit a combination, or fits a constant."""
    for _ in range(20):
        with suppress(RuntimeError):
            model = _model(case, family)
            values = replace(case, model=model).means(case.sample(32))
            if (values.std(0) > 0.02 * values.abs().amax(0)).all():
                return model
    raise AssertionError(f"No {family} model could be fitted.")


def draw(seed, with_variance=False):
    rng = np.random.default_rng(seed)
    torch.manual_seed(seed)
    dim, family = int(rng.integers(2, 5)), FAMILIES[seed % len(FAMILIES)]
    family = "single" if with_variance and family == "kronecker" else family
    ends = np.array([[0, 1], [0, 1], [-2, 3], [0.1, 0.7], [1, 1000], [0, 1e-4], [300, 350]])
    bounds = torch.tensor(ends[rng.integers(len(ends), size=dim)].T)
    categorical = {}
    if family in ("mixed", "tasks", "encoded"):
        values = [1.0, 4.0, 6.0] if family == "tasks" else [0.0, 1.0, 2.0]
        categorical[column := int(rng.integers(dim))] = values
        bounds[:, column] = torch.tensor(values[::2])
    dtype = torch.float32 if rng.uniform() < 0.25 else torch.float64
    case = Case(rng, family, dtype, bounds, categorical, with_variance)
    case.model = _usable_model(case, "single" if family == "list" else family)
    if family == "list":
        known = GenericDeterministicModel(lambda x: 1 + case.unit(x).square().sum(-1, True))
        second = known if case.sometimes(0.5) else _usable_model(case, "single")
        case.model = models.ModelList(case.model, second)
    case.points = case.sample(POINTS)
    _draw_values(case)
    _draw_constraints(case)
    return case


def _draw_values(case):
    """Fix some columns, and give others levels."""
    keywords, points = case.keywords, case.points
    keywords |= {
        "cat_dims": dict(case.categorical),
        "discrete_dims": {},
        "fixed_features": {},
    }
    all_discrete = case.sometimes(0.2)
    for column in (c for c in range(case.dim) if c not in case.categorical):
        levels = torch.linspace(
            *case.bounds[:, column], case.pick(2, 6, 11), dtype=torch.float64
        )
        if all_discrete or case.sometimes(0.2):
            keywords["discrete_dims"][column] = levels.to(
                case.pick(torch.float32, torch.float64)
            )
            points[:, column] = levels[case.rng.integers(len(levels), size=len(points))]
        elif case.sometimes(0.15):
            points[:, column] = keywords["fixed_features"][column] = float(levels[-2])
    if case.sometimes(0.15):
        keywords["choices"] = points.clone()
    elif case.sometimes(0.15):
        columns = case.rng.permutation(case.dim)[:2].tolist()
        keywords["fixed_features_list"] = [
            {c: float(points[n, c]) for c in columns[n // 2 :]} for n in range(3)
        ]
        for n, setting in enumerate(keywords["fixed_features_list"]):
            points[n::3, list(setting)] = points.new_tensor(list(setting.values()))
    if (all_discrete or "choices" in keywords) and case.sometimes(0.5):
        ranked = points[case.means(points)[:, 0].argsort()]
        avoided = keywords["X_avoid"] = torch.cat([ranked[:5], ranked[-5:]])
        case.require(
            lambda x: (
                torch.cdist(case.unit(x), case.unit(avoided), 1).amin(-1).gt(1e-5).double()
                - 0.5
            )
        )


def _draw_constraints(case):
    keywords, rng, span = case.keywords, case.rng, case.bounds[1] - case.bounds[0]
    weights = torch.tensor(rng.integers(-3, 4, case.dim) / 10) / span
    if case.sometimes(0.35) and len(case.points):
        rhs, is_equality = float(case.points[0] @ weights), case.sometimes(0.5)
        held = {*case.categorical, *keywords["discrete_dims"], *keywords["fixed_features"]}
        free = [c for c in range(case.dim) if c not in held and weights[c] != 0]
        if is_equality and free and not {"choices", "fixed_features_list"} & {*keywords}:
            case.points[:, free[0]] += (rhs - case.points @ weights) / weights[free[0]]
            case.require(lambda x: 0.5 - (case.unit(x)[:, free[0]] - 0.5).abs())
        scale = case.pick(1, 1e-6, 1e5)
        name = "equality_constraints" if is_equality else "inequality_constraints"
        keywords[name] = [(torch.arange(case.dim), weights * scale, rhs * scale)]
        case.require(lambda x: x @ weights - rhs + 1e-14)
        if is_equality:
            case.require(lambda x: rhs - x @ weights + 1e-14)
    if case.sometimes(0.25):
        function = case.pick(
            lambda x: 0.81 - case.unit(x).norm(dim=-1) / case.dim**0.5,
            lambda x: (4 * case.unit(x)).sin().sum(-1) - 0.13,
            lambda x: (case.unit(x)[..., 0] - 0.23).sqrt() - case.unit(x)[..., 1] / 2.1,
            lambda x: (case.unit(x) - 0.47).abs().amax(-1) - 0.31,
        )
        keywords["nonlinear_inequality_constraints"] = [(function, True)]
        case.require(function)
    zeroable = [c for c in range(case.dim) if case.bounds[0, c] == 0]
    if len(zeroable) > 1 and case.sometimes(0.5):
        least, sizes = case.pick(0, 1), 0.27 * span[zeroable]
        keywords["cardinality_constraints"] = [(zeroable, 1, least, sizes)]
        case.require(lambda x: 1.0 - (x[:, zeroable] != 0).sum(-1))
        case.require(
            lambda x: (x[:, zeroable] >= sizes * (1 - 1e-6)).sum(-1) - float(least)
        )


def draw_outcome_constraint(case):
    values = case.means(case.sample(64))
    if case.sometimes(0.3):
        row, spread = torch.eye(values.shape[1]).double()[-1:], values[:, -1].std()
        limit = values[:, -1].quantile(0.6)
        case.keywords["outcome_constraints"] = row, limit.view(1, 1)
        case.require(lambda x: (limit - case.means(x)[:, -1]) / spread - rounding(case))


def draw_objective(case):
    """Return the objective as a function of `n x d` points."""
    values = case.means(case.sample(64))
    if values.shape[1] == 1 and case.sometimes(0.6):
        return lambda x: case.means(x)[:, 0]
    middle, spread = values.mean(0).to(case.dtype), values.std(0).to(case.dtype)
    formula = case.pick(
        lambda z, u: z.sum(-1) - 0.3 * u[..., 0],
        lambda z, u: -(z[..., 0] - 0.4).abs(),
        lambda z, u: z.min(-1).values + 0.05 * z.sum(-1),
        lambda z, u: z.sigmoid().prod(-1),
        lambda z, u: z[..., 0] / (1 + u.sum(-1)),
    )

    def objective(Y, X):
        return formula((Y - middle) / spread, case.unit(X))

    case.keywords["objective"] = objective
    return lambda x: objective(case.means(x), x)


def rounding(case):
    """How far the model's own posterior may be off, as a share of its spread."""
    return 1e-6 if case.dtype == torch.float64 else 5e-3


def judge(case, call, truth, sign):
    """The candidate is feasible and has the stated value, and no point beats the bound."""
    try:
        result = call(timeout_sec=None, max_nodes=40_000, **case.keywords)
    except InfeasibilityError:
        assert len(case.points) == 0
        return "infeasible"
    x, spread = result.candidate.double(), truth(case.sample(64)).std()
    slack = rounding(case) * (spread + abs(result.value))
    assert result.candidate.dtype == case.dtype
    assert abs(truth(x) - result.value) <= slack
    assert (abs(case.unit(x) - 0.5) <= 0.5 + 1e-6).all()
    assert all(margin(x) >= -3 * rounding(case) for margin in case.margins)
    for column, levels in (case.keywords["discrete_dims"] | case.categorical).items():
        assert torch.isclose(
            x[0, column],
            torch.as_tensor(levels).double(),
            1e-6,
            1e-6 * float(case.bounds[1, column]),
        ).any()
    if len(case.points):
        assert (sign * (truth(case.points) - result.bound)).max() <= slack
    return str(result.status)


def check_mean(seed):
    with warnings.catch_warnings(action="ignore"):
        case = draw(seed)
        draw_outcome_constraint(case)
        truth, sign = draw_objective(case), case.pick(1, -1)
        bounds = case.bounds.to(case.pick(case.dtype, torch.float32))
        call = partial(
            optimize_posterior_mean_global, case.model, bounds, maximize=sign > 0
        )
        return judge(
            case, partial(call, num_restarts=case.pick(None, None, 4)), truth, sign
        )


def _draw_confidence(case):
    """Limit an output's 90 % quantile, which for a logarithm comes from its Gaussian."""

    def quantile(x):
        posterior = case.posterior(x)
        posterior = getattr(posterior, "posteriors", [posterior])[0]
        gaussian = getattr(posterior, "_posterior", posterior)
        value = (gaussian.mean + 1.2815515655446 * gaussian.variance.sqrt())[
            :, 0, 0
        ].double()
        return value if gaussian is posterior else value.exp()

    values = quantile(case.sample(64))
    row, limit = (
        torch.eye(case.means(case.sample(1)).shape[1]).double()[:1],
        values.quantile(0.7),
    )
    case.keywords |= {"outcome_constraints": (row, limit.view(1, 1)), "confidence": 0.9}
    case.require(lambda x: (limit - quantile(x)) / values.std() - rounding(case))


def _draw_acquisition(case, maximize):
    values = case.means(case.sample(64))
    best, keywords = (
        float(values[:, 0].quantile(0.9 if maximize else 0.1)),
        {"maximize": maximize},
    )
    if values.shape[1] == 2 and case.sometimes(0.5):
        low, high = values[:, 1].quantile(values.new_tensor([0.2, 0.7])).tolist()
        if not isinstance(case.model, models.ModelList):
            limits = {1: case.pick((low, None), (None, high), (low, high))}
            return analytic.LogConstrainedExpectedImprovement(
                case.model, best, 0, limits, **keywords
            )
    if values.shape[1] == 2:
        weights = torch.tensor([1.0, 0.3 * values[:, 0].std() / values[:, 1].std()])
        keywords["posterior_transform"] = ScalarizedPosteriorTransform(
            weights.to(case.dtype)
        )
    kind = case.pick(
        partial(analytic.UpperConfidenceBound, beta=case.pick(0.2, 4.0)),
        partial(analytic.ExpectedImprovement, best_f=best),
        partial(analytic.LogExpectedImprovement, best_f=best),
        partial(analytic.ProbabilityOfImprovement, best_f=best),
        partial(analytic.LogProbabilityOfImprovement, best_f=best),
        analytic.PosteriorStandardDeviation,
    )
    return kind(case.model, **keywords)


def check_variance(seed):
    """Prove a cautious recommendation or an acquisition function."""
    with warnings.catch_warnings(action="ignore"):
        case = draw(seed, with_variance=True)
        sign = case.pick(1, -1)
        if case.sometimes(0.25):
            _draw_confidence(case)
        if case.family != "list" and case.sometimes(0.7):
            function = _draw_acquisition(case, sign > 0)
            call = partial(optimize_acqf_global, function, case.bounds)
            return judge(
                case,
                call,
                torch.no_grad()(lambda x: function(x.to(case.dtype)[:, None]).double()),
                1,
            )

        def truth(x):
            return (
                case.means(x)[:, 0]
                - sign * 1.5 * case.posterior(x).variance[:, 0, 0].sqrt()
            )

        first = ScalarizedPosteriorTransform(
            torch.eye(case.means(case.sample(1)).shape[1])[0]
        )
        case.keywords |= {"risk_aversion": 1.5, "posterior_transform": first}
        call = partial(
            optimize_posterior_mean_global, case.model, case.bounds, maximize=sign > 0
        )
        return judge(case, call, truth, sign)

"""Problems as users state them, judged on a grid by their own objects."""

import math
import warnings
from statistics import NormalDist

import pytest
import torch
from botorch.acquisition import analytic
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.exceptions import (
    CandidateGenerationError,
    InputDataError,
    OptimizationWarning,
    UnsupportedError,
)
from botorch.exceptions.errors import InfeasibilityError
from botorch.exceptions.warnings import NumericsWarning, UserInputWarning
from botorch.models import SingleTaskGP
from botorch.models.transforms.input import (
    AppendFeatures,
    ChainedInputTransform,
    Log10,
    Normalize,
    Warp,
)
from gpytorch import kernels
from gpytorch.means import Mean

from botorch_palm import (
    KernelSum,
    _preparation,
    near_optimal_regions,
    optimize_acqf_global,
    optimize_pareto_global,
)
from botorch_palm import optimize_posterior_mean_global as optimize
from botorch_palm._conversion.rounding import Comparer
from botorch_palm._formula.directions import OnDirections
from botorch_palm._formula.node import column
from botorch_palm._problem.expression import Expression
from test import sets, stated_calls
from test.models import data, fit, predict, sample, unit_box

BOX, LINE = unit_box(2), torch.arange(51).double() / 50
FIRST = ScalarizedPosteriorTransform(BOX.new_tensor([1, 0]))
ENDED = "optimal", "precision_limit"


def single(x, y, **arguments):
    """Fit a model with some noise, so that float32 rounds little."""
    with warnings.catch_warnings(action="ignore"):
        return fit(SingleTaskGP(x, y, torch.full_like(y, 0.01), **arguments))


def peaked(dim=2, stretch=lambda x: x, with_cost=False, **arguments):
    """The first output peaks near 0.31 in each column, before the first is stretched."""
    x = sample(unit_box(dim), 20)
    y = (5 * x).sin().sum(-1, keepdim=True) + 0.02 * (99 * x[:, :1]).sin()
    y = torch.cat([y, x.sum(-1, keepdim=True) + y / 9], -1) if with_cost else y
    x[:, 0] = stretch(x[:, 0])
    with warnings.catch_warnings(action="ignore"):
        return fit(SingleTaskGP(x, y, **arguments))


@pytest.fixture(scope="module")
def model():
    return peaked()


@pytest.fixture(scope="module")
def both():
    return peaked(with_cost=True)


def grid(*axes):
    axes = [torch.as_tensor(axis, dtype=torch.float64) for axis in axes]
    return torch.cartesian_prod(*axes).view(-1, len(axes))


def of_mean(model, objective=lambda Y, X: Y[..., 0]):
    return lambda x: objective(predict(model, x), x)


def quantile(model, score, output=0):
    def function(x):
        posterior = model.posterior(x[:, None])
        return (posterior.mean + score * posterior.variance.sqrt())[:, 0, output]

    return function


@torch.no_grad()
def assert_best(result, truth, points, allows=None, statuses=("optimal",), slack=1e-6):
    if allows is not None:
        assert allows(result.candidate)
        points = points[allows(points)]
    best = truth(points).max()
    assert result.status in statuses
    assert abs(truth(result.candidate) - result.value) <= slack
    assert result.bound >= best - slack
    assert result.value >= best - 2e-3


@pytest.mark.parametrize("seed", range(16))
def test_random_statements(seed):
    assert stated_calls.check(seed) in ("optimal", "infeasible")


@pytest.mark.parametrize("seed", range(6))
def test_random_statements_on_matern_kernels(seed):
    assert stated_calls.check_matern(seed) in ("optimal", "infeasible")


@pytest.mark.parametrize("seed", [*range(10), 183, 3102870])
def test_random_known_outputs(seed):
    assert stated_calls.check_known_outputs(seed) in ("optimal", "infeasible")


@pytest.mark.parametrize("seed", range(8))
def test_random_prior_means(seed):
    assert stated_calls.check_prior_means(seed) in ("optimal", "infeasible")


@pytest.mark.parametrize("seed", [*range(5), 10, 16, 29, 43, 52, 81, 121, 222, 3203026])
def test_random_jumps_and_roots_behind_transforms(seed):
    assert stated_calls.check_after_transforms(seed) in ("optimal", "infeasible")


@pytest.mark.parametrize("ends", [(0.1, 0.8), (0.3, 0.7)])
@pytest.mark.parametrize("root", [torch.sqrt, lambda t: t.xlogy(t)])
def test_a_float32_root_in_a_transform_has_a_value_at_a_face(ends, root):
    bounds = BOX.new_tensor([ends, (0, 1)]).T
    x = sample(bounds, 20).float()
    transform = ChainedInputTransform(
        scale=Normalize(2, bounds=bounds.float()),
        root=stated_calls.Last(lambda z: root(1 - z[..., 0])),
    )
    model = single(x, 9 * x[:, :1] + (5 * x[:, 1:]).sin(), input_transform=transform)
    result = optimize(model, bounds, discrete_dims={0: ends})
    assert_best(result, of_mean(model), grid(ends, LINE).float(), slack=1e-2)


def behind(links, bounds, sign=1, prior=None, dtype=torch.float64):
    """Return a model of one input behind these transforms, with set hyperparameters."""
    share = torch.linspace(0.03, 0.97, 14, dtype=dtype)[:, None]
    with warnings.catch_warnings(action="ignore"):
        model = SingleTaskGP(
            bounds[0] + (bounds[1] - bounds[0]) * share,
            sign * (5 * share).sin(),
            mean_module=prior and stated_calls.Prior(lambda z: prior(z[..., 0])),
            input_transform=ChainedInputTransform(
                **{str(n): link for n, link in enumerate(links)}
            ),
        )
    model.covar_module.lengthscale, model.likelihood.noise = 0.4, 0.02
    return model.eval()


def adding(function):
    return stated_calls.Last(lambda z: 4 * function(z[..., 0]))


def scaled(lower, upper, dtype=torch.float64):
    return Normalize(1, bounds=torch.tensor([[lower], [upper]], dtype=dtype))


def mixing(z):
    return -9 * (torch.special.entr(z) + torch.special.entr(1 - z))


LOG_5 = math.log10(5)
BEHIND = {
    "a root at a face": ([Log10([0]), adding(lambda v: (v - LOG_5).sqrt())], (5, 100)),
    "an entropy": ([scaled(20, 80)], (20, 80), 1, mixing),
    "a step at a face": (
        [Log10([0]), adding(lambda v: 1.25 * (v > -5).to(v)), scaled(-6, -1)],
        (1e-5, 1e-4),
        1,
        lambda v: -4 * v,
    ),
    "a step at a cap": (
        [Log10([0])],
        (1, 10),
        1,
        lambda v: 2 * (v.where(v <= 0.5, 0.5) > 0.5).to(v),
    ),
    "a step after a step": (
        [adding(lambda v: (v >= 0.7) / 4), adding(lambda v: (v > 0.7) / 4)],
        (0, 0.7),
        -1,
    ),
}


@pytest.mark.parametrize("name", BEHIND)
@pytest.mark.parametrize("maximize", [True, False])
def test_one_input_closes_behind_transforms(name, maximize):
    model, (lower, upper) = behind(*BEHIND[name]), BEHIND[name][1]
    result = optimize(model, [[lower], [upper]], maximize=maximize)
    values = predict(model, grid(torch.linspace(lower, upper, 500, dtype=torch.float64)))
    sign = 1 if maximize else -1
    assert result.status == "optimal"
    assert result.value == pytest.approx(float(predict(model, result.candidate)))
    assert sign * result.bound >= (sign * values).max() - 1e-9


@pytest.mark.parametrize("level", [0.3, 5.0])
def test_a_float32_level_on_the_edge_of_a_prior_means_root_is_kept(level):
    edge = float(torch.tensor(level, dtype=torch.float32).log10())
    model = behind(
        [Log10([0])], (level, 99), 1, lambda v: -3 * (v - edge).sqrt(), torch.float32
    )
    result = optimize(
        model,
        [[0.1], [99]],
        objective=lambda Y, X: Y[..., 0] - 50 * X[..., 0],
        discrete_dims={0: [0.1, level, 30]},
    )
    assert result.status == "optimal"
    assert result.candidate == torch.tensor(level, dtype=torch.float32)


def test_the_value_has_the_rounding_that_a_float32_transform_magnifies(limits_expected):
    links = [scaled(0.1, 0.9, torch.float32), adding(lambda v: (v - 0.75).abs() ** 0.25)]
    model = behind(links, (0.1, 0.9), dtype=torch.float32)
    result = optimize(model, [[0.1], [0.9]], discrete_dims={0: [0.7]})
    assert result.value == pytest.approx(float(predict(model, result.candidate)), abs=1e-4)


def test_a_float32_prior_mean_computes_with_an_appended_constant():
    x = sample(unit_box(3), 20).float()
    model = single(
        x,
        (5 * x[:, :1]).sin(),
        mean_module=stated_calls.Prior(lambda z: z[..., 0] * (3 * z[..., 2] + 0.1)),
        input_transform=AppendFeatures(torch.tensor([[0.7]])),
    )
    assert_best(optimize(model, BOX), of_mean(model), grid(LINE, LINE).float(), slack=1e-3)


def test_an_entropy_has_no_value_at_a_fixed_value_that_is_barely_outside(model):
    def objective(Y, X):
        return Y[..., 0] + torch.special.entr(0.7 - X[..., 0]).clamp(min=-3)

    result = optimize(model, BOX, objective=objective, fixed_features={0: 7 * 0.1})
    assert_best(result, of_mean(model, objective), grid([7 * 0.1], LINE))


@pytest.mark.parametrize("entropy", [torch.special.entr, lambda t: t.xlogy(t)])
def test_a_float32_level_on_the_edge_of_an_entropy_is_kept(entropy):
    x = sample(BOX, 20).float()
    model = single(x, (5 * x[:, 1:]).sin())

    def objective(Y, X):
        return Y[..., 0] + entropy(0.3 - X[..., 0]) + 9 * X[..., 0]

    result = optimize(model, BOX, objective=objective, discrete_dims={0: [0, 0.1, 0.3, 1]})
    assert_best(result, of_mean(model, objective), grid([0.3], LINE).float(), slack=1e-4)


def test_a_tie_on_a_level_is_decided_for_the_comparisons_that_read_it(model):
    def objective(Y, X):
        is_short = X[..., 0] + 2 * (X[..., 1] <= 0.4).to(X) < 0.4
        is_paid = 0.7 * is_short.to(X) * X[..., 1] >= 0.3
        return Y[..., 0] + 3 * (is_short | is_paid).to(X)

    levels = [0.4, 0.6, 1.0]
    result = optimize(
        model, BOX, objective=objective, discrete_dims={0: levels}, max_nodes=5000
    )
    assert_best(result, of_mean(model, objective), grid(levels, LINE))


def test_the_work_on_nested_comparisons_is_not_exponential(
    model, monkeypatch, limits_expected
):
    def objective(Y, X):
        amount = X[..., 0] + X[..., 1] / 2
        for step in range(12):
            amount = torch.where(amount > 1.2 - step / 12, 0.9 * amount - 0.03, amount)
        return Y[..., 0] + amount

    visits, real = [], OnDirections._comparison
    monkeypatch.setattr(
        OnDirections, "_comparison", lambda *a: visits.append(a) or real(*a)
    )
    result = optimize(model, BOX, objective=objective, max_nodes=1, num_restarts=1)
    assert result.bound >= of_mean(model, objective)(grid(LINE, LINE)).max()
    assert 0 < len(visits) < 100


def test_a_comparison_with_a_zero_weight_on_a_logarithm():
    edge = float(BOX.new_tensor(0.7).log10())

    def steps(z):
        weighted = (z * z.new_tensor([1.0, 0.0])).sum(-1)
        return 3 * (weighted >= edge).to(z) + (z[..., 1] > -0.5).to(z)

    bounds = BOX.new_tensor([[0.1, 0.1], [0.7, 1]])
    x = sample(bounds, 20)
    transform = ChainedInputTransform(log=Log10([0, 1]), last=stated_calls.Last(steps))
    y = (5 * x).sin().sum(-1, keepdim=True)
    model = single(x, y, input_transform=transform)
    points = grid([0.1, 0.3, 0.7], LINE[5:])

    def objective(Y, X):
        return Y[..., 0] + 9 * X[..., 0]

    result = optimize(model, choices=points, objective=objective)
    assert_best(result, of_mean(model, objective), points)


def test_a_float32_jump_at_a_value_that_only_one_entry_fixes():
    x = sample(BOX, 20).float()
    model = single(x, (5 * x).sin().sum(-1, keepdim=True))

    def objective(Y, X):
        return Y[..., 0] + torch.where(X[..., 0] >= 0.3, -3.0, 0.0)

    entries = [{0: 0.3}, {1: 0.2}]
    result = optimize(model, BOX, objective=objective, fixed_features_list=entries)
    points = torch.cat([grid([0.3], LINE), grid(LINE, [0.2])]).float()
    assert_best(result, of_mean(model, objective), points, slack=1e-4)


def test_a_value_beside_a_jump_in_an_output_recurs_in_another_batch():
    assert stated_calls.check_prior_means(277) in ENDED


def test_a_search_ends_if_its_bound_stalls_at_a_tangent_domain():
    assert stated_calls.check_roots_at_vertices(2100568) == "precision_limit"


@pytest.mark.parametrize("term", [lambda t: t * t.log(), lambda t: t.xlogy(t)])
def test_an_entropy_of_the_mean_closes_on_the_edge_of_its_domain(model, term):
    def objective(Y, X):
        return Y[..., 0] + term(1.5 - Y[..., 0]).clamp(max=0)

    result = optimize(model, BOX, objective=objective, max_nodes=30_000)
    assert result.status == "optimal"
    assert result.value == pytest.approx(1.5, abs=1e-3)


@pytest.mark.parametrize("seed", [*range(6), 297, 397])
def test_random_statements_that_tie_at_vertices(seed):
    assert stated_calls.check_at_vertices(seed) in ("optimal", "infeasible")


@pytest.mark.parametrize("seed", [*range(4), 9, 13, 70, 109, 196, 1602347])
def test_random_float32_rows_that_tie_at_vertices(seed):
    assert stated_calls.check_rows_at_vertices(seed) in ("optimal", "infeasible")


@pytest.mark.parametrize("seed", [*range(6), 41, 71, 80, 129])
def test_random_cardinality_thresholds_at_vertices(seed):
    assert stated_calls.check_counts_at_vertices(seed) in ("optimal", "infeasible")


@pytest.mark.parametrize("seed", [*range(6), 39, 60, 72, 106])
def test_random_roots_whose_domains_end_at_vertices(seed):
    assert stated_calls.check_roots_at_vertices(seed) in ("optimal", "infeasible")


@pytest.mark.parametrize("seed", [2000162, 2001176, 2001377])
def test_a_root_of_levels_has_the_users_own_sign(seed):
    assert stated_calls.check_roots_at_vertices(seed) == "optimal"


@pytest.mark.parametrize("power", [0.5, 1.5])
def test_a_level_that_rounding_puts_outside_a_domain_is_left_out(model, power):
    levels = 0.1 * torch.arange(11).double()  # The fourth is above 0.3.

    def objective(Y, X):
        return Y[..., 0] + 99 * X[..., 0] + (0.3 - X[..., 0]) ** power

    result = optimize(model, BOX, discrete_dims={0: levels}, objective=objective)
    assert result.status == "optimal"
    assert result.candidate[0, 0] == 0.2


@pytest.mark.parametrize("is_first", [True, False])
def test_equal_arguments_that_round_otherwise_do_not_share_a_sign(is_first):
    """In float32 both are `x / 3 - c`, and only the second is negative at the level."""
    level = next(x for x in torch.arange(1.0, 9) if x / 3 != x * (1 / 3))
    edge = float(level * (1 / 3))
    x, y = (own.float() for own in data(unit_box(1), 12))
    with warnings.catch_warnings(action="ignore"):
        model = fit(SingleTaskGP(x, y, 0 * y + 0.1))

    def objective(Y, X):
        roots = [(u - edge).sqrt() for u in (X[..., 0] * (1 / 3), X[..., 0] / 3)]
        branches = roots if is_first else roots[::-1]
        return (
            torch.where(Y[..., 0] < (1e3 if is_first else -1e3), *branches) - 99 * X[..., 0]
        )

    choices = torch.stack([level, level + 1])[:, None]
    assert optimize(model, choices=choices, objective=objective).candidate == level


@pytest.mark.parametrize("seed", [1701003, 1800286, 1900445, 2000207])
def test_a_constraint_that_just_misses_a_domain_is_infeasible(seed):
    assert stated_calls.check_roots_at_vertices(seed) == "infeasible"


def test_constraints_that_just_miss_each_other_are_infeasible():
    slab = [lambda x: x.exp().sum() - 5, lambda x: 1.6094 - x.exp().sum().log()]
    with pytest.raises(InfeasibilityError):
        optimize(
            peaked(3),
            unit_box(3),
            objective=lambda Y, X: Y[..., 0] * X[..., 0],
            nonlinear_inequality_constraints=[(side, True) for side in slab],
            max_nodes=100_000,
        )


def test_a_front_closes_on_a_curved_equality_without_local_search():
    model = peaked(with_cost=True, stretch=lambda x: x + 0.1, input_transform=Log10([0]))
    front = optimize_pareto_global(
        model,
        BOX + BOX.new_tensor([0.1, 0]),
        equality_constraints=[(torch.arange(2), BOX[1], 1.1)],
        num_restarts=0,
        max_nodes=20_000,
    )
    assert front.status == "optimal"


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_model_whose_rounding_is_large_gets_a_warning(dtype, recwarn):
    for count in range(36, 44):
        x = torch.linspace(0, 1, count, dtype=dtype)[:, None]
        y, kernel = (9 * x).sin(), kernels.ScaleKernel(kernels.RBFKernel())
        kernel.base_kernel.lengthscale, kernel.outputscale = 0.33, 30.0
        model = SingleTaskGP(
            x, y, 0 * y + 1e-4, covar_module=kernel, outcome_transform=None
        )
        chance = analytic.ProbabilityOfImprovement(model, best_f=float(y.max()))
        optimize_acqf_global(chance, choices=x)
    has_warned = any(own.category is NumericsWarning for own in recwarn)
    assert has_warned == (dtype == torch.float32)


def test_a_front_closes_under_a_constraint_with_a_value_on_one_face(both):
    face = [(lambda x: (-x[0]).sqrt(), True)]
    front = optimize_pareto_global(
        both, BOX, nonlinear_inequality_constraints=face, max_nodes=20_000
    )
    assert front.status == "optimal"
    assert not front.candidates[:, 0].any()


@pytest.mark.parametrize(
    "term",
    [
        lambda x: (0.3 - x).sqrt(),
        lambda x: (1 - x / 0.3).log().clamp(min=-1),
        lambda x: (0.3 - x) ** (1.2 + x),
    ],
)
def test_a_float32_choice_on_the_edge_of_a_domain_counts(term):
    x, y = (own.float() for own in data(unit_box(1), 12))
    with warnings.catch_warnings(action="ignore"):
        model = fit(SingleTaskGP(x, y, 0 * y + 0.1))

    def objective(Y, X):
        return Y[..., 0] + 99 * X[..., 0] + term(X[..., 0])

    choices = torch.tensor([[0.1], [0.2], [0.3]])
    result = optimize(model, choices=choices, objective=objective)
    assert_best(result, of_mean(model, objective), choices, slack=1e-3)


@pytest.mark.parametrize("end", [49.0, 1e-5])
def test_a_face_on_the_edge_of_a_domain_counts(end):
    """In float64, `end * (1 / end)` is below one."""
    result = optimize(
        KernelSum([[0.0]], [1.0], end),
        [[0], [end]],
        objective=lambda Y, X: Y[..., 0] + (X[..., 0] / end - 1).sqrt(),
    )
    assert result.status == "optimal"
    assert result.candidate == end


@pytest.mark.parametrize("seed", [*range(16), 1000996])
def test_random_statements_under_flat_warps(seed):
    assert stated_calls.check_flat_warps(seed) in ("optimal", "infeasible")


@pytest.mark.parametrize("seed", [1101746, 1201276, 1300006, 1300176, 1300862])
def test_the_steep_end_of_a_warp_closes(seed):
    assert stated_calls.check_flat_warps(seed) == "optimal"


def test_the_rounding_at_the_best_point_so_far_hides_no_better_one():
    """A peak is too narrow for local search, which ends on the warp's steep face."""
    warp = Warp(2, [0], reverse=True, bounds=BOX)
    warp.concentration0.requires_grad_(False).fill_(25)
    model = peaked(input_transform=warp)

    def objective(Y, X):
        peak = (-(((X[..., 0] - 0.4321) / 1e-4) ** 2)).exp()
        return Y[..., 0] + 99 * X[..., 0] + 55 * peak

    result = optimize(model, BOX, objective=objective)
    assert_best(result, of_mean(model, objective), grid([*LINE, 0.4321], LINE))


@pytest.mark.parametrize("unit", [1e-20, 1e12])
@pytest.mark.parametrize(
    "rare",
    [
        lambda y, x: y.where(x >= 1, -math.inf),
        lambda y, x: y + (x - 1).sqrt(),
        lambda y, x: y + (x - 0.999).log(),
    ],
)
def test_an_objective_that_seldom_has_a_value_has_a_tolerance_in_its_units(
    both, rare, unit
):
    def objectives(Y, X):
        return torch.stack([unit * rare(Y[..., 0], X[..., 0]), -Y[..., 1]], -1)

    result = optimize(both, BOX, objective=lambda Y, X: objectives(Y, X)[..., 0])
    front = optimize_pareto_global(both, BOX, objective=objectives)
    values = of_mean(both, objectives)(grid([1], LINE))
    assert result.status == front.status == "optimal"
    assert result.value >= values[:, 0].max() - 1e-3 * unit
    assert 1e-3 < front.gap[0] / unit < 0.1
    assert len(sets.uncovered(front, values, [1, 1])) == 0


def test_a_level_at_which_opposite_poles_meet_is_not_feasible(model):
    result = optimize(
        model,
        BOX,
        objective=lambda Y, X: Y[..., 0] - 99 * X[..., 0],
        nonlinear_inequality_constraints=[(lambda x: 2 / x[0] ** 2 - 1 / x[0] - 5, True)],
        discrete_dims={0: [0, 0.1, 1]},
    )
    assert result.status == "optimal"
    assert result.candidate[0, 0] == 0.1


@pytest.mark.parametrize(
    "law",
    [
        lambda a: 0.1 / a - 0.01 / a**2,
        lambda a: -a * a.log(),
        lambda a: -1 / a - a,
        lambda a: torch.where(a > 0, a, math.nan),
        lambda a: a + 0 / a,
    ],
)
def test_a_prior_mean_may_have_no_value_on_a_face(law):
    class Law(Mean):
        def forward(self, x):
            return law(x[..., 0])

    x, y = data(BOX, 12)
    model = fit(SingleTaskGP(0.1 + 0.9 * x, y, mean_module=Law()))
    assert_best(optimize(model, BOX), of_mean(model), grid(LINE[1:], LINE))
    improvement = analytic.ExpectedImprovement(model, best_f=float(y.max()))
    result = optimize_acqf_global(improvement, BOX)
    assert_best(result, lambda x: improvement(x[:, None]), grid(LINE[1:], LINE))
    x[0, 0] = 0
    with pytest.raises(InputDataError, match="a value at each training point"):
        optimize(SingleTaskGP(x, y, mean_module=Law()), BOX)


def test_a_search_ends_early_if_the_judge_turns_down_every_point():
    """A fixed value lies within a logarithm's domain, but not in float32."""
    x, y = (own.float() for own in data(unit_box(3), 12))
    with warnings.catch_warnings(action="ignore"):
        model = fit(SingleTaskGP(x, y, 0 * y + 0.1))
    with pytest.raises(CandidateGenerationError, match="precision_limit"):
        optimize(
            model,
            unit_box(3),
            objective=lambda Y, X: Y[..., 0] + (X[..., 0] - 1.80000001).log1p(),
            fixed_features={0: 0.80000002},
            max_nodes=30_000,
        )


def test_a_box_that_rounding_keeps_open_offers_its_corners():
    """Only the upper corner escapes the penalty, and a warp is steepest there."""
    assert stated_calls.check_flat_warps(1102033) in ENDED


def test_levels_that_a_saturating_warp_cannot_tell_apart_stay_apart():
    warp = Warp(2, [0], bounds=BOX)
    warp.concentration0.requires_grad_(False).fill_(25)
    model, where = peaked(input_transform=warp), {"discrete_dims": {0: LINE}}
    assert len(warp(grid(LINE, [0]))[:, 0].unique()) < len(LINE)

    def objective(Y, X):
        return Y[..., 0] + 99 * X[..., 0]

    result = optimize(model, BOX, objective=objective, **where)
    assert_best(result, of_mean(model, objective), grid(LINE, LINE))
    regions = near_optimal_regions(model, BOX, 99.0, **where)
    assert sets.is_inside(regions, grid(LINE, LINE)).any(0).all()


@pytest.mark.parametrize(
    ("first", "atol"),
    [
        (lambda y, x: y + 1e200 * (-(((x[..., 0] - 0.375) / 0.01) ** 2)).exp(), 1e190),
        (lambda y, x: y + 1e200 * (-(((x[..., 0] - 0.375) / 0.01) ** 2)).exp(), 0.02),
        (lambda y, x: y - 1e160 * (x[..., 1] > 0.97).double(), 0.02),
    ],
)
def test_the_gap_of_a_front_holds_for_huge_values(both, first, atol, limits_expected):
    def objective(Y, X):
        return torch.stack([first(Y[..., 0], X), Y[..., 1]], -1)

    front = optimize_pareto_global(
        both, BOX, objective=objective, atol=[atol, 0.02], max_nodes=3000
    )
    values = of_mean(both, objective)(grid(LINE, LINE))
    assert len(sets.uncovered(front, values, [1, 1])) == 0


def test_a_float32_warp_may_end_short_of_the_bounds(limits_expected):
    """Float32 rounds its clamp, which moves the best value by many tolerances."""
    x, y = (own.float() for own in data(BOX, 20))
    warp = Warp(2, [0, 1], bounds=(0.2 + 0.55 * BOX).float())
    for concentration in warp.parameters():
        concentration.requires_grad_(False).fill_(0.35)
    with warnings.catch_warnings(action="ignore"):
        model = fit(SingleTaskGP(x, y, 0 * y + 0.05, input_transform=warp))
    result = optimize(model, BOX)
    points = grid(LINE, LINE).float()
    assert_best(result, of_mean(model), points, statuses=["precision_limit"], slack=1e-4)


def test_regions_hold_all_good_points_beside_a_tail_that_vanishes():
    """The best value, and the scale around it, are about 1e-290."""
    mean, points = KernelSum([[0.5]], [1.0], 0.3, offset=1.0), grid(LINE[1:])

    def objective(Y, X):
        return Y[..., 0] * X[..., 0] ** 2 * (-1 / X[..., 0]).exp()

    regions = near_optimal_regions(
        mean, [[1 / 655], [1]], 0.1, objective=objective, maximize=False
    )
    good = points[objective(mean(points)[:, None], points) <= 0.1]
    assert regions.status == "optimal"
    assert len(good) > 5
    assert sets.is_inside(regions, good).any(0).all()


@pytest.mark.parametrize(
    "term",
    [
        lambda a: (-1 / a).exp() / a,
        lambda a: a**-5 / (1 / a).expm1(),
        lambda a: (-(a.log() ** 2)).exp() / a,
    ],
)
def test_a_level_at_which_an_exponential_meets_its_pole_is_not_feasible(model, term):
    def objective(Y, X):
        return -Y[..., 0].exp() * term(X[..., 0])

    result = optimize(model, BOX, objective=objective, discrete_dims={0: [0, 0.3, 1]})
    assert_best(result, of_mean(model, objective), grid([0.3, 1], LINE))
    with pytest.raises(InfeasibilityError):
        optimize(model, BOX, objective=objective, fixed_features={0: 0})


def test_a_candidate_that_rounding_carries_across_an_outcomes_jump_is_replaced():
    assert stated_calls.check_counts_at_vertices(500149) in ("optimal", "precision_limit")


@pytest.mark.parametrize("question", ["optimum", "front", "regions"])
def test_a_value_that_the_users_rounding_moves_is_the_users(question, limits_expected):
    """In float32 the sum is 1000.1 less 2.4e-5, and the penalty magnifies that."""
    x, y = (own.float() for own in data(BOX, 12))
    with warnings.catch_warnings(action="ignore"):
        model = fit(SingleTaskGP(x, y, 0 * y + 0.1))

    def value(Y, X):
        return Y[..., 0] + 1e3 * (X[..., 0] + 1000 - 1000.5).clamp(max=0)

    where = {"bounds": BOX, "fixed_features": {0: 0.1}, "objective": value, "atol": 5e-3}
    if question == "optimum":
        answer = optimize(model, **where)
        x, reported = answer
    elif question == "regions":
        answer = near_optimal_regions(model, within=0.1, **where)
        x, reported = answer[0].candidate, answer[0].value
    else:
        where["objective"] = lambda Y, X: torch.stack([value(Y, X), X[..., 1]], -1)
        answer = optimize_pareto_global(model, **where)
        x, reported = answer.candidates, answer.values[:, 0]
    assert answer.status == "precision_limit"
    assert (value(predict(model, x), x) - reported).abs().max() < 1e-3


@pytest.mark.parametrize("is_accepted", [True, False])
def test_float32_decides_a_level_that_only_a_face_makes_feasible(is_accepted):
    """In exact arithmetic, the best level misses both limits by less than 4e-7."""
    x = sample(BOX, 12).float()
    with warnings.catch_warnings(action="ignore"):
        rising = fit(SingleTaskGP(x, 9 * x[:, :1] + x[:, 1:], 0 * x[:, :1] + 1e-3))
    limit = 3 * x.new_tensor(0.7)
    limit = limit if is_accepted else limit.nextafter(0 * limit)
    result = optimize(
        rising,
        BOX,
        discrete_dims={0: [0.1, 0.7, 0.9]},
        nonlinear_inequality_constraints=[(lambda x: limit - (3 * x[0] + x[1]), True)],
    )
    assert result.status == "optimal"
    expected = [0.7, 0] if is_accepted else [0.1, 1]
    assert result.candidate[0].tolist() == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("seed", [120116, 121207, 121264])
def test_a_search_makes_room_for_the_rounding_of_a_float32_answer(seed):
    assert stated_calls.check_matern(seed) == "optimal"


@pytest.mark.parametrize("dim", [1, 2])
def test_an_optimum_on_a_cusp_under_a_cautious_limit(dim):
    kernel = kernels.MaternKernel(0.5, batch_shape=torch.Size([2]))
    result = optimize(
        peaked(dim, with_cost=True, covar_module=kernel),
        unit_box(dim),
        posterior_transform=FIRST,
        outcome_constraints=(BOX.new_tensor([[0, 1]]), BOX.new_tensor([[9]])),
        confidence=0.9,
        max_nodes=20_000,
    )
    assert result.status == "optimal"


@pytest.mark.parametrize("seed", [1551, 10300, 71411])
def test_an_optimum_where_a_jump_meets_a_constraint_is_found(seed):
    assert stated_calls.check(seed) == "optimal"


def test_a_point_is_found_where_only_the_faces_are_feasible(model):
    """Float32 rounds the two charges up, so the rest of the line misses by 6e-9."""
    result = optimize(
        model,
        BOX,
        equality_constraints=[([0, 1], [1, 1], 0.6)],
        nonlinear_inequality_constraints=[
            (lambda x: 1 - x.sum() - 0.2 * (x > 0).sum(), True)
        ],
        max_nodes=5000,
    )
    assert result.status == "optimal"
    assert sorted(result.candidate[0].tolist()) == pytest.approx([0, 0.6])


@pytest.mark.parametrize("seed", [71355, 72157, 72398])
def test_a_square_that_ties_on_a_face_is_decided(seed):
    assert stated_calls.check(seed) in ("optimal", "infeasible")


@pytest.mark.parametrize("seed", [72584, 75173])
def test_a_float32_level_that_a_formula_holds_too_is_not_refused(seed):
    assert stated_calls.check(seed) == "optimal"


def test_a_float32_level_that_a_formula_holds_too_is_still_avoided():
    assert sets.check_regions(200020) == "optimal"


def test_rounding_to_float32_keeps_a_candidate_on_its_side_of_a_jump():
    assert stated_calls.check(75092) in ENDED


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("at", [0.0, 0.25])
def test_comparisons_that_tie_at_one_point_are_decided(at, dtype):
    """Their best combination holds nowhere, but no box around the point shows that."""
    mean = KernelSum([[at, at]], [3.0], 0.5, "rbf")

    def objective(Y, X):
        X = X.to(dtype)
        return Y[..., 0] - (at != X).sum(-1) + 0.5 * (X[..., 0] < X[..., 1])

    result = optimize(mean, BOX, objective=objective, max_nodes=5000)
    assert result.status == "optimal"
    assert float(result.value) == pytest.approx(3)


def test_a_warped_column_takes_the_value_that_a_scaled_equality_asks_for():
    warped = peaked(input_transform=Warp(2, [0, 1], bounds=BOX))
    result = optimize(
        warped, BOX, objective=lambda Y, X: Y[..., 0] + 9 * (10 * X[..., 0] == 7)
    )
    assert result.status == "optimal"
    assert 10 * result.candidate[0, 0] == 7


def test_a_front_ends_at_a_pole(model, limits_expected):
    front = optimize_pareto_global(
        model,
        BOX,
        objective=lambda Y, X: torch.stack([1 / X.sum(-1), Y[..., 0]], -1),
        max_nodes=20_000,
    )
    assert front.status == "precision_limit"


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_quotient_that_rounding_swamps_is_passed_over(dtype, limits_expected):
    """Near zero, the user's `1 - cos x` is zero or a whole rounding."""
    x = torch.linspace(0, 1, 6, dtype=dtype)[:, None]
    with warnings.catch_warnings(action="ignore"):
        falling = fit(SingleTaskGP(x, 1 - x, torch.full_like(x, 1e-3)))

    def objective(Y, X):
        return Y[..., 0] + (1 - X[..., 0].cos()) / X[..., 0] ** 2

    result = optimize(falling, x[[0, -1]], objective=objective)
    mean = falling.posterior(result.candidate).mean
    for own in (result.candidate, result.candidate.double()):
        assert abs(objective(mean, own) - result.value) < 2e-3
    assert abs(mean + 0.5 - result.value) < (1e-5 if dtype == torch.float64 else 2e-3)


@pytest.mark.parametrize("seed", [30213, 52441])
def test_a_row_that_is_tight_at_the_last_level_of_a_warp(seed):
    assert stated_calls.check(seed) == "optimal"


@pytest.mark.parametrize("least", [0, 0.2])
def test_a_face_at_which_a_negative_divisor_ends_is_kept(model, least):
    def is_on_face(x):
        return torch.where(x[0] / x[1] > 1, 1.0, -1.0)

    result = optimize(
        model, [[least, -1], [1, 0]], nonlinear_inequality_constraints=[(is_on_face, True)]
    )
    assert result.status == "optimal"
    assert result.bound >= predict(model, grid(LINE[10:], [0])).max()


@pytest.mark.parametrize("function", [torch.abs, torch.log, torch.square])
def test_a_compared_ratio_closes_across_its_pole(model, function):
    def objective(Y, X):
        return (
            Y[..., 0] - 9 * X[..., 1].abs() + 50 * (function(X[..., 0] / X[..., 1]) < 0.1)
        )

    result = optimize(model, [[0.9, -0.3], [1, 0.7]], objective=objective, max_nodes=30_000)
    assert result.status == "optimal"


def test_a_float32_offset_that_cancels_is_no_reason_to_refuse():
    assert stated_calls.check(91067) == "optimal"


def test_a_face_meets_a_constraint_as_a_float32_model_rounds_it():
    assert stated_calls.check(52026) == "optimal"


def test_a_small_multiple_of_minus_infinity_is_still_no_value():
    assert stated_calls.check(10859) == "infeasible"


# Tolerances and scales


@pytest.mark.parametrize("power", [1, 2])
def test_a_penalty_does_not_loosen_the_default_tolerance(model, power):
    def objective(Y, X):
        return Y[..., 0] - 1e6 * (0.6 - X[..., 0]).clamp(min=0) ** power

    result = optimize(model, BOX, objective=objective)
    assert_best(result, of_mean(model, objective), grid(LINE, LINE))
    assert result.gap < 1e-3


@pytest.mark.parametrize("scale", [1e-6, 1e-3, 1e6])
def test_confidence_does_not_depend_on_the_scale_of_a_row(both, scale):
    row = scale * BOX.new_tensor([[0, 1, 0.6]])
    result = optimize(
        both,
        BOX,
        posterior_transform=FIRST,
        outcome_constraints=(row[:, :2], row[:, 2:]),
        confidence=0.95,
    )
    cost = quantile(both, NormalDist().inv_cdf(0.95), 1)
    assert_best(result, of_mean(both), grid(LINE, LINE) / 2, lambda x: cost(x) < 0.6 + 1e-8)


# Levels on a threshold


def test_a_float32_level_meets_itself_in_a_formula(model):
    levels = torch.tensor([0.1, 0.3, 0.7, 0.9], dtype=torch.float32)
    points, space = grid(levels, LINE), {"discrete_dims": {0: levels}}

    def objective(Y, X):
        return torch.where(X[..., 0] >= levels[1], Y[..., 0], Y[..., 0] - 5)

    result = optimize(model, BOX, objective=objective, **space)
    assert_best(result, of_mean(model, objective), points)
    limit = [(lambda x: x[0] - levels[1], True)]
    result = optimize(model, BOX, nonlinear_inequality_constraints=limit, **space)
    assert_best(result, of_mean(model), points, lambda x: x[:, 0] >= levels[1])


def in_tens():
    return peaked(stretch=lambda x: 10 * x, input_transform=Normalize(2)), range(11)


def in_decades():
    transform = ChainedInputTransform(log=Log10([0]), unit=Normalize(2))
    model = peaked(stretch=lambda x: 10 ** (1 + 3 * x), input_transform=transform)
    return model, [10, 100, 1000, 10_000]


def warped():
    warp = Warp(d=2, indices=[0], bounds=BOX).double()
    for concentration, value in zip(warp.parameters(), (0.7, 0.55), strict=True):
        concentration.requires_grad_(False).fill_(value)
    return peaked(input_transform=warp), [0.1, 0.3, 0.5, 0.7, 0.9]


@pytest.mark.parametrize(
    ("make", "holds"),
    [
        (in_tens, lambda x: x[..., 0] / 10 > 0.3),
        (in_tens, lambda x: x[..., 0] * 0.1 > 0.3),
        (in_decades, lambda x: x[..., 0] > 100),
        (warped, lambda x: x[..., 0] != 0.3),
    ],
)
def test_a_level_on_a_jump_is_on_the_users_side(make, holds):
    model, levels = make()
    bounds, points = [[levels[0], 0], [levels[-1], 1]], grid(levels, LINE)

    def objective(Y, X):
        return torch.where(holds(X), Y[..., 0], Y[..., 0] - 1)

    result = optimize(model, bounds, discrete_dims={0: levels}, objective=objective)
    assert_best(result, of_mean(model, objective), points)
    limit = [(lambda x: holds(x).double() - 0.5, True)]
    result = optimize(
        model, bounds, discrete_dims={0: levels}, nonlinear_inequality_constraints=limit
    )
    assert_best(result, of_mean(model), points, holds)


def test_a_warped_column_can_equal_a_number():
    model, _ = in_decades()
    limit = [(lambda x: (x[0] == 55).double() - 0.5, True), (lambda x: x[1] - 0.5, True)]
    result = optimize(model, [[10, 0], [1e4, 1]], nonlinear_inequality_constraints=limit)
    assert_best(result, of_mean(model), grid([55], LINE[25:]), lambda x: x[:, 0] == 55)


# Small problems


def test_a_warped_origin_with_no_value_is_passed_over():
    model, levels = warped()[0], [0.0, 0.5, 1.0]

    def objective(Y, X):
        return Y[..., 0] + X[..., 0] / X.norm(dim=-1) - 30 * X.sum(-1)

    result = optimize(model, BOX, objective=objective, discrete_dims={0: levels, 1: levels})
    truth = of_mean(model, objective)
    assert_best(result, truth, grid(levels, levels)[1:])


@pytest.mark.parametrize(("power", "fault"), [(100, "overflows"), (-101, "underflows")])
def test_a_step_beyond_the_range_of_float32_is_named(power, fault):
    def objective(Y, X):
        first, second = (power + X).exp().unbind(-1)
        return Y[..., 0] + first / (first + second)

    x, y = data(BOX, 12)
    model = fit(SingleTaskGP(x.float(), y.float()))
    with pytest.raises(UnsupportedError, match=f"{fault} in torch.float32"):
        optimize(model, BOX.float(), objective=objective)


def test_a_float32_underflow_is_no_misreading():
    points = torch.tensor([[0.0, 3e-21], [0.0, 1e-30], [0.5, 0.5]])
    ratio = Expression(column(1) / (column(0) ** 2 + column(1) ** 2) ** 0.5, points.device)
    values, comparer = (
        points[:, 1] / points.norm(dim=-1),
        Comparer(points.double(), points.dtype),
    )
    comparison = comparer.compare(ratio, values)
    assert comparison.agrees.tolist() == [False, False, True]
    assert comparison.mismatch is None
    assert comparer.compare(ratio, 2 * values).mismatch is not None


def test_levels_with_an_equality_close():
    model, levels = peaked(3), [k / 20 for k in range(21)]
    result = optimize(
        model,
        unit_box(3),
        discrete_dims=dict.fromkeys(range(3), levels),
        equality_constraints=[([0, 1, 2], [1.0] * 3, 1.2)],
    )
    points = grid(*[levels] * 3)
    assert_best(result, of_mean(model), points, lambda x: (x.sum(-1) - 1.2).abs() < 1e-9)


@pytest.mark.parametrize(
    ("kernel", "atol", "statuses"),
    [
        (kernels.RBFKernel, 0, ENDED),
        (lambda: kernels.ScaleKernel(kernels.MaternKernel(0.5)), None, ENDED[:1]),
        (lambda: kernels.RBFKernel() + kernels.ConstantKernel(), None, ENDED[:1]),
    ],
)
def test_caution_on_one_input_ends(kernel, atol, statuses, limits_expected):
    model = peaked(1, covar_module=kernel())
    result = optimize(model, unit_box(1), risk_aversion=2, atol=atol, max_nodes=50_000)
    points = torch.cat([grid(LINE), model.train_inputs[0]])
    assert_best(result, quantile(model, -2), points, statuses=statuses, slack=1e-4)


def test_caution_with_weights_that_cancel_ends(limits_expected):
    x = sample(unit_box(1), 30)
    y = (5 * x).sin() + 0.02 * (99 * x).sin()
    kernel = kernels.ScaleKernel(kernels.RBFKernel())
    model = SingleTaskGP(x, y, torch.full_like(y, 1.01e-6 * y.var()), covar_module=kernel)
    kernel.base_kernel.lengthscale, kernel.outputscale = 2.0, 1e4
    result = optimize(model.eval(), unit_box(1), risk_aversion=2, max_nodes=50_000)
    assert_best(result, quantile(model, -2), grid(LINE), statuses=ENDED, slack=1e-4)
    assert result.gap < 1e-2


# Forms of arguments


def test_a_module_as_the_objective(both):
    layers = torch.nn.Linear(2, 4), torch.nn.Tanh(), torch.nn.Linear(4, 1)
    net = torch.nn.Sequential(*layers, torch.nn.Flatten(-2)).double()
    result = optimize(both, BOX, objective=net)
    assert_best(result, of_mean(both, lambda Y, X: net(Y)), grid(LINE, LINE))


def test_the_keys_of_a_dict_as_levels(model):
    names = {0.1: "low", 0.5: "medium", 0.9: "high"}
    result = optimize(model, BOX, discrete_dims={0: names.keys()})
    assert_best(result, of_mean(model), grid([*names], LINE))
    assert float(result.candidate[0, 0]) in names


def assert_acquires(function):
    result = optimize_acqf_global(function, BOX, timeout_sec=None)
    assert_best(result, lambda x: function(x[:, None]), grid(LINE, LINE))


def test_a_whole_number_as_beta(model):
    assert_acquires(analytic.UpperConfidenceBound(model, beta=2))


@pytest.mark.parametrize("lower", [-math.inf, -1e30])
def test_a_limit_that_is_far_away(both, lower):
    limits = {1: (lower, 0.6)}
    assert_acquires(analytic.LogConstrainedExpectedImprovement(both, 1.5, 0, limits))


# Sizes


def many_waves(x):
    return (x[0] * torch.arange(2000)).sin().sum()


@pytest.mark.parametrize(
    ("arguments", "limit"),
    [
        ({"discrete_dims": {0: range(10**9)}}, "10,000,001"),
        ({"inequality_constraints": [([0], [1.0], 0)] * 10_001}, "10,000"),
        ({"nonlinear_inequality_constraints": [(torch.sum, True)] * 257}, "256"),
        ({"outcome_constraints": (torch.ones(257, 1), torch.ones(257, 1))}, "256"),
        ({"nonlinear_inequality_constraints": [(many_waves, True)] * 9}, "20,000"),
    ],
)
def test_too_much_is_refused_with_the_limit(model, arguments, limit):
    with pytest.raises(UnsupportedError, match=f"limit is {limit}"):
        optimize(model, BOX, **arguments)


def test_thousands_of_rows(model):
    """They touch a circle."""
    angles = torch.arange(2000).double() / 2000 * math.tau
    normals = torch.stack([angles.cos(), angles.sin()], -1)
    limits = 0.6 * normals.sum(-1) - 0.2
    rows = [([0, 1], a, b) for a, b in zip(normals, limits, strict=True)]
    result = optimize(model, BOX, inequality_constraints=rows)

    def allows(x):
        return (x @ normals.T - limits).amin(-1) > -1e-8

    assert_best(result, of_mean(model), grid(LINE, LINE), allows)


def test_a_long_formula_has_a_valid_bound_at_a_limit(model, limits_expected):
    def objective(Y, X):
        level = Y[..., :1]
        for step in range(100):
            level = 0.99 * level + 0.01 * X[..., step % 2, None]
        return level.where(level > 4 * LINE - 2, level / 2).mean(-1)

    result = optimize(model, BOX, objective=objective, timeout_sec=0)
    truth = of_mean(model, objective)
    assert result.status == "time_limit"
    assert float(truth(result.candidate)) == pytest.approx(float(result.value))
    assert result.bound >= truth(grid(LINE, LINE)).max()


@pytest.mark.parametrize("late_from", ["tracing", "compiling"])
def test_the_time_limit_ends_the_preparation_of_large_formulas(
    model, late_from, monkeypatch
):
    calls = []

    def objective(Y):
        for step in range(2500):
            Y = Y + 1
            calls.append(step)
        if late_from == "compiling":
            monkeypatch.setattr(_preparation, "_GRACE", 0)
        return Y[..., 0]

    monkeypatch.setattr(_preparation, "_GRACE", 0 if late_from == "tracing" else math.inf)
    with pytest.raises(CandidateGenerationError, match="Raise timeout_sec"):
        optimize(model, BOX, objective=objective, timeout_sec=0)
    assert (len(calls) < 2500) == (late_from == "tracing")
    with pytest.warns(OptimizationWarning):
        result = optimize(model, BOX, objective=lambda Y: Y[..., 0] ** 3, timeout_sec=0)
    assert result.status == "time_limit"


# Traps and interrupts


def test_a_sound_call_is_quiet(model):
    with warnings.catch_warnings(action="error", category=UserInputWarning):
        assert optimize(model, BOX).status == "optimal"


def test_a_model_that_was_never_fitted(model):
    with pytest.warns(UserInputWarning, match="fitted"):
        optimize(SingleTaskGP(*model.train_inputs, model.train_targets[:, None]), BOX)


@pytest.mark.parametrize(
    ("bounds", "cause"),
    [([[20, 100], [80, 500]], "units"), ([(0, 1), (0, 1)], "transpose")],
)
def test_suspect_bounds(model, bounds, cause):
    with pytest.warns(UserInputWarning, match=cause):
        optimize(model, bounds)


def test_choices_in_other_units(model):
    with pytest.warns(UserInputWarning, match="choices in the units"):
        optimize(model, choices=20 + 60 * sample(BOX, 9))


@pytest.mark.parametrize(
    "pooled",
    [lambda y: y / y.max(), lambda y: y - y.min(0).values, lambda y: y - y.mean() / 2],
)
def test_an_objective_that_reduces_over_points(model, pooled):
    with pytest.warns(UserInputWarning, match="one point at a time"):
        optimize(model, BOX, objective=lambda Y, X: pooled(Y[..., 0]) - X[..., 0])


@pytest.mark.parametrize(
    "objective",
    [
        lambda Y, X: Y[..., 0] - X.sum(),
        lambda Y, X: Y.min() - X.max(),
        lambda Y, X: Y.amin(-1),
        lambda Y, X: Y[0, 0] * X[0, 1],
    ],
)
def test_an_objective_for_one_point_is_quiet(both, objective):
    with warnings.catch_warnings(action="error"):
        assert optimize(both, BOX, objective=objective).status == "optimal"


def test_an_outcome_constraint_that_reduces_over_points(model):
    with pytest.warns(UserInputWarning, match="one point at a time"):
        optimize(
            model, BOX, outcome_constraints=[lambda Y: Y[..., 0].max() / 2 - Y[..., 0]]
        )


def test_a_wrong_index_is_told_the_shape(model):
    with pytest.raises(IndexError, match=r"one point, with the shape \(2,\)"):
        optimize(model, BOX, nonlinear_inequality_constraints=[(lambda x: x[:, 0], True)])


def test_a_distribution_is_told_to_skip_its_checks(model):
    def objective(**keywords):
        return lambda Y, X: torch.distributions.Normal(1.0, 2.0, **keywords).cdf(Y[..., 0])

    with pytest.raises(UnsupportedError, match="validate_args=False"):
        optimize(model, BOX, objective=objective())
    assert optimize(model, BOX, objective=objective(validate_args=False)).gap < 1e-4


def test_maximize_is_the_acquisition_functions_to_say(model):
    with pytest.raises((TypeError, UnsupportedError), match="maximize=False"):
        optimize_acqf_global(analytic.UpperConfidenceBound(model, 2.0), BOX, maximize=False)


def test_an_interrupt_carries_the_result_so_far():
    model, states = peaked(6), []

    def callback(state):
        states.append(state)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        optimize(model, unit_box(6), callback=callback, atol=0)
    result, whole = caught.value.result, optimize(model, unit_box(6))
    assert result.status == "stopped"
    assert states[-1].value <= result.value <= whole.bound
    assert whole.value <= result.bound <= states[-1].bound
    assert ".result" in caught.value.__notes__[0]


def test_a_constraint_whose_tolerance_lets_in_a_distant_point():
    def call(function):
        mean, given = KernelSum([[1.0]], [1.0], 0.5), [(function, True)]
        optimize(mean, [[0], [1]], nonlinear_inequality_constraints=given)

    with pytest.warns(UserInputWarning, match="no point near it meets the constraint"):
        call(lambda x: (-100 * x[0]).exp() - 4e-18)
    with warnings.catch_warnings(action="error"):
        call(lambda x: 0.4 - x[0])
        call(lambda x: -(x[0] - 0.4).square())

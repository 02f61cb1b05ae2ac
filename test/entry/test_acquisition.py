"""`optimize_acqf_global`, `risk_aversion` and `confidence`, judged by BoTorch itself."""

import pytest
import torch
from botorch import acquisition as acq
from botorch import models
from botorch.acquisition.analytic import LogProbabilityOfImprovement
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.map_saas import EnsembleMapSaasSingleTaskGP
from botorch.models.transforms import Log
from botorch.optim import optimize_acqf
from gpytorch import kernels

from botorch_palm import KernelSum, optimize_acqf_global, optimize_posterior_mean_global
from botorch_palm._compiled.variance import CompiledVariance
from botorch_palm._conversion.variances import MAX_POINTS
from test.models import data, fit, fitted, sample, unit_box

BOX = unit_box(2)
FIRST = ScalarizedPosteriorTransform(BOX.new_tensor([1, 0]))
FUNCTIONS = {
    "mean": acq.PosteriorMean,
    "UCB": lambda model, **way: acq.UpperConfidenceBound(model, 4.0, **way),
    "deviation": acq.PosteriorStandardDeviation,
    "EI": lambda model, **way: acq.ExpectedImprovement(model, best(model, **way), **way),
    "LogEI": lambda model, **way: acq.LogExpectedImprovement(
        model, best(model, **way), **way
    ),
    "PI": lambda model, **way: acq.ProbabilityOfImprovement(
        model, best(model, **way), **way
    ),
    "LogPI": lambda model, **way: LogProbabilityOfImprovement(
        model, best(model, **way), **way
    ),
}


def best(model, maximize=True):
    y = model.outcome_transform.untransform(model.train_targets[:, None])[0]
    return y.max() + 0.3 if maximize else y.min() - 0.3


def assert_proved(function, bounds, **arguments):
    result = optimize_acqf_global(function, bounds, timeout_sec=None, **arguments)
    assert result.status == "optimal"
    with torch.no_grad():
        assert float(result.value) == pytest.approx(float(function(result.candidate)), 1e-6)
        assert function(sample(bounds, 2048)[:, None]).max() <= result.bound + 1e-7
    return result


@pytest.mark.filterwarnings("ignore::botorch.exceptions.NumericsWarning")
@pytest.mark.parametrize("maximize", [True, False])
@pytest.mark.parametrize("kernel", [kernels.RBFKernel, kernels.MaternKernel])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_function_against_its_own_forward(name, kernel, maximize):
    model = fitted(BOX, 14, covar_module=kernel(ard_num_dims=2))
    assert_proved(FUNCTIONS[name](model, maximize=maximize), BOX)


@pytest.mark.parametrize("limits", [(None, 3.0), (2.5, None), (2.0, 4.0)])
def test_constrained_improvement(limits):
    function = acq.analytic.LogConstrainedExpectedImprovement(
        fitted(BOX, 14, outputs=2), 5.0, 0, {1: limits}
    )
    assert_proved(function, BOX)


@pytest.mark.filterwarnings("ignore::linear_operator.utils.warnings.NumericalWarning")
@pytest.mark.parametrize("unit", [1e-6, 2e-5, 1e-3])
@pytest.mark.parametrize("maximize", [True, False])
def test_gpytorchs_least_variance_counts_in_tiny_units(unit, maximize):
    x, y = data(BOX, 14)
    model = fit(models.SingleTaskGP(x, y * unit))
    function = acq.PosteriorStandardDeviation(model, maximize=maximize)
    result = assert_proved(function, BOX)
    assert abs(result.bound) > 0.99e-5


def test_a_wrapper_gives_the_shapes_of_optimize_acqf():
    inner = FUNCTIONS["LogEI"](fitted(unit_box(3)))
    function = acq.FixedFeatureAcquisitionFunction(inner, 3, [1], [0.4])
    ours = assert_proved(function, BOX, q=1, num_restarts=4, raw_samples=64)
    theirs = optimize_acqf(function, BOX, q=1, num_restarts=4, raw_samples=64)
    assert [x.shape for x in ours] == [x.shape for x in theirs]


def test_a_batch_by_conditioning_on_each_pick():
    model, picks = fitted(BOX, 14), []
    for _ in range(3):
        picks.append(assert_proved(acq.UpperConfidenceBound(model, 9.0), BOX).candidate)
        believed = model.posterior(picks[-1]).mean.detach()
        model = model.condition_on_observations(picks[-1], believed)
    assert len(torch.cat(picks).unique(dim=0)) > 1


@pytest.mark.usefixtures("limits_expected")
def test_without_a_proof_the_candidate_is_as_good_as_multistarts():
    bounds = unit_box(12)
    function = FUNCTIONS["LogEI"](fitted(bounds, 60))
    _, guess = optimize_acqf(function, bounds, 1, 20, 1024, {"sample_around_best": True})
    result = optimize_acqf_global(function, bounds, max_nodes=1, timeout_sec=None)
    assert result.status == "node_limit"
    assert result.value >= guess - 1e-3


@pytest.mark.parametrize(
    ("make", "counterpart"),
    [
        (lambda m: acq.qLogExpectedImprovement(m, 1.0), "LogExpectedImprovement"),
        (lambda m: acq.qLogNoisyExpectedImprovement(m, BOX), "LogExpectedImprovement"),
        (lambda m: acq.qUpperConfidenceBound(m, 4.0), "UpperConfidenceBound"),
        (acq.qSimpleRegret, "PosteriorMean"),
    ],
)
def test_monte_carlo_is_refused_with_its_counterpart(make, counterpart):
    with pytest.raises(UnsupportedError, match=f"counterpart is {counterpart}"):
        optimize_acqf_global(make(fitted(BOX)), BOX)


def test_a_batch_is_refused():
    with pytest.raises(UnsupportedError, match="q=2"):
        optimize_acqf_global(FUNCTIONS["UCB"](fitted(BOX)), BOX, q=2)


@pytest.mark.parametrize("maximize", [True, False])
def test_risk_aversion(maximize):
    model, sign = fitted(BOX, 10), 1 if maximize else -1
    result = optimize_posterior_mean_global(model, BOX, maximize=maximize, risk_aversion=2)
    posterior = model.posterior(torch.cat([result.candidate, sample(BOX, 2048)])[:, None])
    cautious = (posterior.mean - 2 * sign * posterior.variance.sqrt()).detach().flatten()
    assert result.status == "optimal"
    assert float(result.value) == pytest.approx(float(cautious[0]))
    assert (sign * cautious).max() <= sign * result.bound + 1e-7


def test_confidence():
    model, limit = fitted(BOX, 14, outputs=2), 3.0
    row = BOX.new_tensor([[0, 1]]), BOX.new_tensor([[limit]])
    result = optimize_posterior_mean_global(
        model, BOX, posterior_transform=FIRST, outcome_constraints=row, confidence=0.95
    )
    with torch.no_grad():
        posterior = model.posterior(
            torch.cat([result.candidate, sample(BOX, 2048)])[:, None]
        )
    mean, deviation = posterior.mean[:, 0], posterior.variance[:, 0].sqrt()
    chances = torch.special.ndtr((limit - mean[:, 1]) / deviation[:, 1])
    assert result.status == "optimal"
    assert chances[0] >= 0.95 - 1e-6
    assert mean[chances >= 0.95, 0].max() <= result.bound + 1e-7


@pytest.mark.parametrize(
    ("arguments", "error"),
    [
        ({"risk_aversion": -1}, ValueError),
        ({"risk_aversion": 1, "objective": lambda Y: Y[..., 0]}, UnsupportedError),
        ({"confidence": 0.9}, ValueError),
        ({"confidence": 1, "outcome_constraints": ([[1]], [[3]])}, ValueError),
    ],
)
def test_bad_caution(arguments, error):
    with pytest.raises(error, match=next(iter(arguments))):
        optimize_posterior_mean_global(fitted(BOX), BOX, **arguments)


def variational():
    model = models.SingleTaskVariationalGP(*data(BOX))
    model.posterior(BOX)
    return model


UNBOUNDED = {
    "KroneckerMultiTaskGP": lambda: models.KroneckerMultiTaskGP(*data(BOX, outputs=2)),
    "EnsembleMapSaas": lambda: EnsembleMapSaasSingleTaskGP(*data(BOX)),
    "(?i)linear": lambda: fitted(BOX, covar_module=kernels.LinearKernel()),
    "Variational": variational,
    f"{MAX_POINTS + 1:,}": lambda: models.SingleTaskGP(*data(BOX, MAX_POINTS + 1)),
    "KernelSum": lambda: KernelSum.from_model(fitted(BOX)),
}


@pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")
@pytest.mark.parametrize("name", UNBOUNDED)
def test_a_variance_that_cannot_be_bounded_is_refused_by_name(name):
    transform = FIRST if name.startswith("Kronecker") else None
    with pytest.raises(UnsupportedError, match=name):
        optimize_posterior_mean_global(
            UNBOUNDED[name](), BOX, posterior_transform=transform, risk_aversion=1
        )


def test_a_mean_alone_builds_no_variance(monkeypatch):
    monkeypatch.setattr(CompiledVariance, "__init__", None)
    model = fitted(BOX)
    assert optimize_acqf_global(acq.PosteriorMean(model), BOX).status == "optimal"
    with pytest.raises(TypeError):
        optimize_posterior_mean_global(model, BOX, risk_aversion=1)


def test_a_log_normal_mean_is_no_kernel_sum():
    x, y = data(BOX)
    model = fit(models.SingleTaskGP(x, (y / 4).exp(), outcome_transform=Log()))
    with pytest.raises(UnsupportedError, match="Log"):
        KernelSum.from_model(model)
    assert optimize_posterior_mean_global(model, BOX).status == "optimal"


def test_a_forward_that_differs_only_away_from_the_candidate_is_refused():
    function = acq.UpperConfidenceBound(fitted(BOX, 14), 4.0)
    candidate = optimize_acqf_global(function, BOX).candidate
    function.register_forward_hook(
        lambda _, x, value: value + ((x[0][:, 0] - candidate).norm(dim=-1) > 0.1)
    )
    with pytest.raises(UnsupportedError, match="UpperConfidenceBound differs"):
        optimize_acqf_global(function, BOX)

"""Models of features and formulas, against their own predictions."""

import pickle
from functools import partial

import pytest
import torch
from botorch.acquisition import PosteriorMean, UpperConfidenceBound, qSimpleRegret
from botorch.acquisition.objective import ExpectationPosteriorTransform, LinearMCObjective
from botorch.acquisition.risk_measures import CVaR, WorstCase
from botorch.exceptions import UnsupportedError
from botorch.models import ModelListGP, MultiTaskGP
from botorch.models.transforms import input as inputs
from botorch.models.transforms import outcome as outcomes
from botorch.sampling.pathwise import get_matheron_path_model
from gpytorch import kernels, means

from benchmarks import feature_models as made
from benchmarks.feature_models import COPIES, means_at
from botorch_palm import optimize_acqf_global
from botorch_palm import optimize_posterior_mean_global as optimize
from botorch_palm._arguments.objective import read_objective
from botorch_palm._arguments.problem import read_problem
from botorch_palm._driver.formulation import Formulation
from botorch_palm._records import ConstraintArguments, ObjectiveArguments, SpaceArguments
from botorch_palm.plotting import plot_slices
from test import features
from test.models import assert_proves, sample, unit_box

pytestmark = pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")

BOX = torch.tensor([[1.0, -5.0], [3.0, 5.0]], dtype=torch.float64)


def build(make, bounds=BOX):
    return made.build(make, bounds, seed=0, count=16, steps=8)


def gp(**parts):
    return build(lambda data: data.gp(**parts))


@pytest.mark.parametrize(("seed", "name"), list(enumerate(features.MODELS)))
def test_optimum(seed, name):
    call = features.Call(name, seed)
    call.keywords["max_nodes"] = 100_000
    with torch.no_grad():
        assert features.check_optimum(call) == "optimal"


@pytest.mark.parametrize("kind", [features.check_front, features.check_regions])
@pytest.mark.parametrize("name", ["expectation", "interactions", "thompson path"])
def test_fronts_and_regions(name, kind):
    assert features.check(4, name, kind) == "optimal"


@pytest.mark.parametrize("name", ["task priors", "periodic times rbf", "deep kernel"])
def test_standard_deviations(name):
    assert features.check(4, name, features.check_acquisition) == "optimal"


@pytest.mark.parametrize("name", ["warped members", "deep kernel", "thompson path"])
def test_a_compiled_problem_can_be_sent_to_a_worker(name):
    fitted = build(made.MODELS[name])
    read = partial(read_objective, ObjectiveArguments())
    problem, _ = read_problem(
        fitted.model, SpaceArguments(bounds=BOX), read, ConstraintArguments()
    )
    compiled, x = Formulation(problem).compiled, sample(BOX, 5)
    copy, case = pickle.loads(pickle.dumps(compiled)), torch.zeros(5, dtype=torch.long)
    assert torch.equal(copy.objective.value(x, case), compiled.objective.value(x, case))


def test_a_function_gets_the_copies_only_if_it_reduces_them():
    model = build(made.shaky)
    for objective, of_copies in [
        (lambda Y: Y[..., 0].amin(-1), lambda Y: Y.amin(-1)),
        (lambda Y: Y[..., 0].square(), lambda Y: Y.mean(-1).square()),
    ]:
        truth = lambda x, f=of_copies: f(means_at(model, x)[..., 0]).detach()  # noqa: E731
        result, _ = assert_proves(model, BOX, truth=truth, objective=objective)
    assert f"means at {COPIES} copies" in repr(result)


def test_an_acquisition_function_needs_the_average_of_the_copies():
    model, transform = build(made.shaky), ExpectationPosteriorTransform(COPIES)
    function = PosteriorMean(model, transform, maximize=False)
    for result in (optimize_acqf_global(function, BOX), optimize(function, BOX)):
        assert result.status == "optimal"
        assert function(sample(BOX, 512)[:, None]).max() <= result.bound
    with pytest.raises(UnsupportedError, match="ExpectationPosteriorTransform"):
        optimize_acqf_global(PosteriorMean(model), BOX)
    with pytest.raises(UnsupportedError, match="standard deviation of an average"):
        optimize_acqf_global(UpperConfidenceBound(model, 1.0, transform), BOX)
    with pytest.raises(ValueError, match=f"{COPIES} copies"):
        optimize(model, BOX, posterior_transform=ExpectationPosteriorTransform(3))
    with pytest.raises(ValueError, match="n_w=4"):
        optimize(model, BOX, objective=WorstCase(4))
    with pytest.raises(UnsupportedError, match="same InputPerturbation"):
        optimize(ModelListGP(model, gp()), BOX, objective=lambda Y: Y[..., 0])
    with pytest.raises(UnsupportedError, match="topk"):
        optimize(model, BOX, objective=CVaR(0.5, COPIES))


def test_a_median_says_so_and_has_no_deviation():
    model = gp(outcome_transform=outcomes.Bilog())
    assert "median" in repr(optimize(model, BOX))
    assert "median" not in repr(optimize(gp(), BOX))
    with pytest.raises(UnsupportedError, match="deviation of a model under Bilog"):
        optimize(model, BOX, risk_aversion=1)
    with pytest.raises(UnsupportedError, match="best median"):
        optimize_acqf_global(PosteriorMean(model), BOX)


def test_a_median_beside_an_output_that_is_limited_with_confidence():
    skewed, other = build(made.MODELS["bilog"]), build(lambda data: data.gp(-data.y))
    limit = BOX.new_tensor([[0, 1]]), BOX.new_tensor([[1.5]])
    x = sample(BOX, 512)
    posterior = other.posterior(x[:, None])
    is_safe = (posterior.mean + 1.3 * posterior.variance.sqrt()).flatten() <= 1.5
    result = optimize(
        ModelListGP(skewed.model, other),
        BOX,
        maximize=False,
        objective=lambda Y: Y[..., 0],
        outcome_constraints=limit,
        confidence=0.9,
    )
    assert result.status == "optimal"
    assert skewed.value(x).min() < result.bound <= skewed.value(x[is_safe]).min()


def test_kernels_of_held_columns_are_tabulated():
    """So they have a standard deviation, which a linear kernel of a free column has not."""
    model = gp(covar_module=kernels.LinearKernel(active_dims=[0]) * kernels.RBFKernel())
    result = optimize(model, BOX, risk_aversion=1, discrete_dims={0: [2.0, 3.0]})
    assert result.status == "optimal"
    with pytest.raises(UnsupportedError, match="deviation of a model with a LinearKernel"):
        optimize(model, BOX, risk_aversion=1)


def test_a_linear_factor_may_read_the_task():
    def make(data):
        tasks = (torch.arange(len(data.x)) % 2)[:, None]
        kernel = kernels.LinearKernel() * kernels.RBFKernel(active_dims=[0, 1])
        x = torch.cat([data.unit(data.x), tasks], -1)
        return data.fit(MultiTaskGP(x, data.y, -1, covar_module=kernel, output_tasks=[1]))

    assert_proves(build(make), unit_box(2))


@pytest.mark.parametrize("name", ["power", "worst case"])
def test_slices_of_what_has_no_deviation(name):
    model = build(made.MODELS[name]).model
    axes = plot_slices(model, BOX, optimize(model, BOX))
    assert [len(ax.collections) for ax in axes] == [0, 0]


class Sorted(made.AppendRatio):
    def transform(self, X):
        return X.sort(-1).values


class Stepped(means.Mean):
    def forward(self, x):
        return x[..., 0].floor()


class Wide(means.Mean):
    def __init__(self):
        super().__init__()
        self.network = torch.nn.Sequential(
            made.network(2, 120, 120), torch.nn.Linear(120, 1)
        )

    def forward(self, x):
        return self.network(x)[..., 0]


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"input_transform": Sorted()}, "input transform Sorted uses sort.*optimize_acqf"),
        ({"mean_module": Stepped()}, "prior mean Stepped uses floor.*optimize_acqf"),
        ({"mean_module": Wide()}, "prior mean Wide .* 10,000 operands.*smaller network"),
        ({"outcome_transform": outcomes.Bilog([0])}, "outcome transform Bilog"),
    ],
)
def test_what_cannot_be_traced_is_refused_by_name(parts, message):
    with pytest.raises(UnsupportedError, match=message):
        optimize(gp(**parts), BOX)


def test_limits_on_size():
    box = unit_box(15)
    for parts, message in [
        ({"input_transform": inputs.InteractionFeatures()}, "120 features"),
        ({"covar_module": kernels.PolynomialKernel(4)}, "over 2,000 terms"),
    ]:
        with pytest.raises(UnsupportedError, match=message):
            optimize(build(lambda data, parts=parts: data.gp(**parts), box), box)
    with pytest.raises(UnsupportedError, match="holds 3 paths"):
        optimize(get_matheron_path_model(gp(), torch.Size([3])), BOX)


def test_a_list_of_mixed_dtypes_is_refused():
    both = ModelListGP(gp(), build(lambda data: data.gp(), BOX.float()))
    with pytest.raises(UnsupportedError, match=r"float64, torch\.float32"):
        optimize(both, BOX, objective=lambda Y: Y[..., 0])


def test_a_path_of_an_ensemble_is_refused():
    with pytest.raises(UnsupportedError, match="one path for each member"):
        optimize(get_matheron_path_model(build(made.warped_members).model), BOX)


def test_simple_regret_is_refused_with_advice_that_keeps_its_objective():
    function = qSimpleRegret(gp(), objective=LinearMCObjective(BOX.new_tensor([-1])))
    with pytest.raises(
        UnsupportedError, match=r"objective.*optimize_posterior_mean_global"
    ):
        optimize_acqf_global(function, BOX)

"""Composite kernels and BoTorch's model families, against their own posteriors."""

import inspect
from functools import partial

import pytest
import torch
from botorch import models
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.exceptions import InputDataError, UnsupportedError
from botorch.fit import fit_fully_bayesian_model_nuts, fit_gpytorch_mll
from botorch.models import map_saas
from botorch.models.fully_bayesian import SaasFullyBayesianSingleTaskGP
from botorch.models.pairwise_gp import PairwiseLaplaceMarginalLogLikelihood
from botorch.models.transforms import input as inputs
from botorch.models.transforms.outcome import Standardize, StratifiedStandardize
from gpytorch import kernels, means
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.mlls import VariationalELBO

from botorch_palm import KernelSum, optimize_posterior_mean_global
from test.models import assert_proves, data, fit, fitted, predict, sample, unit_box

pytestmark = pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")

UNIT = unit_box(3)

COMPOSITES = {
    "sum": lambda: ScaleKernel(RBFKernel(ard_num_dims=3)) + ScaleKernel(MaternKernel(1.5)),
    "additive": lambda: kernels.AdditiveKernel(
        *(ScaleKernel(RBFKernel(active_dims=[c])) for c in range(3))
    ),
    "rbf product": lambda: RBFKernel(active_dims=[0, 1]) * RBFKernel(active_dims=[1, 2]),
    "matern product": lambda: ScaleKernel(
        MaternKernel(2.5, active_dims=[0, 1]) * MaternKernel(1.5, active_dims=[2])
    ),
    "overlapping product": lambda: MaternKernel(0.5) * RBFKernel(ard_num_dims=3),
    "nested": lambda: ScaleKernel(
        (RBFKernel(active_dims=[0]) + MaternKernel(active_dims=[1]))
        * RBFKernel(active_dims=[0]),
        active_dims=[2, 0],
    ),
    "constant": lambda: kernels.ConstantKernel() + MaternKernel(),
}


@pytest.mark.parametrize("name", COMPOSITES)
def test_sums_and_products(name):
    model = fitted(UNIT, covar_module=COMPOSITES[name]())
    assert_proves(model, UNIT)
    x = sample(UNIT, 9)
    torch.testing.assert_close(KernelSum.from_model(model)(x), predict(model, x)[:, 0])


def test_linear_mean():
    bounds = 1 + 9 * UNIT
    transform = inputs.ChainedInputTransform(a=inputs.Log10([0]), b=inputs.Normalize(3))
    model = fitted(bounds, mean_module=means.LinearMean(3), input_transform=transform)
    assert_proves(model, bounds)
    assert_proves(model, bounds * torch.tensor([[0.5], [3.0]]))
    with pytest.raises(AttributeError, match="more than one kernel"):
        _ = KernelSum.from_model(model).weights


def with_column(points, column, values):
    """Return a copy of the points for each value of one column."""
    points = points.repeat(len(values), 1)
    points[:, column] = points.new_tensor(values).repeat_interleave(
        len(points) // len(values)
    )
    return points


def test_any_kernel_on_a_fixed_column():
    kernel = MaternKernel(active_dims=[0, 1]) * kernels.PeriodicKernel(active_dims=[2])
    points = with_column(sample(UNIT, 2048), 2, [0.3])
    assert_proves(fitted(UNIT, covar_module=kernel), UNIT, points, fixed_features={2: 0.3})


def categorical_data(levels):
    x, y = data(UNIT, 36)
    x[:, 1] = x.new_tensor(levels).repeat(36 // len(levels))
    bounds = UNIT.clone()
    bounds[:, 1] = torch.stack(x[:, 1].aminmax())
    return x, y + (x[:, 1:2] * x[:, :1]).sin(), bounds


def test_mixed_single_task():
    x, y, bounds = categorical_data([0, 1, 2])
    transform = inputs.Normalize(3, bounds=bounds)
    model = fit(models.MixedSingleTaskGP(x, y, cat_dims=[1], input_transform=transform))
    points = with_column(sample(bounds, 1024), 1, [0, 1, 2])
    for space in (
        {"cat_dims": {1: [0, 1, 2]}},
        {"fixed_features_list": [{1: c} for c in range(3)]},
    ):
        for result in assert_proves(model, bounds, points, **space):
            assert float(result.candidate[0, 1]) in (0, 1, 2)
    with pytest.raises(UnsupportedError, match=r"CategoricalKernel.*cat_dims"):
        optimize_posterior_mean_global(model, bounds)


@pytest.mark.parametrize("name", ["one-hot", "round"])
def test_discrete_transforms(name):
    x, y, bounds = categorical_data([0, 1, 2])
    encoders = {1: partial(torch.nn.functional.one_hot, num_classes=3)}
    transform = inputs.Round([1])
    if name == "one-hot":
        transform = inputs.NumericToCategoricalEncoding(3, {1: 3}, encoders)
    model = fit(models.SingleTaskGP(x, y, input_transform=transform))
    points = with_column(sample(bounds, 1024), 1, [0, 1, 2])
    assert_proves(model, bounds, points, cat_dims={1: [0, 1, 2]})


@pytest.mark.parametrize("tasks", [[0, 1], [2, 5, 7]])
def test_multi_task_at_a_task(tasks):
    x, y, bounds = categorical_data(tasks)
    model = fit(models.MultiTaskGP(x, y, task_feature=1, output_tasks=tasks[-1:]))
    points = sample(bounds, 1024)
    assert_proves(
        model, bounds, with_column(points, 1, tasks[:1]), fixed_features={1: tasks[0]}
    )
    assert_proves(model, bounds, with_column(points, 1, tasks), cat_dims={1: tasks})
    assert_proves(model, unit_box(2))
    with pytest.raises(UnsupportedError, match="fixed_features"):
        optimize_posterior_mean_global(model, bounds)
    with pytest.raises(ValueError, match="knows only the tasks"):
        optimize_posterior_mean_global(model, bounds * 2, fixed_features={1: 2 * tasks[-1]})


def test_multi_task_outputs_scalarised():
    x, y, _ = categorical_data([0, 1])
    model = fit(models.MultiTaskGP(x, y, task_feature=1))
    weights = x.new_tensor([1.0, -0.4])
    assert_proves(
        model,
        unit_box(2),
        truth=lambda x: predict(model, x) @ weights,
        posterior_transform=ScalarizedPosteriorTransform(weights),
    )


def test_stratified_standardize():
    x, y, bounds = categorical_data([0, 1])
    # Older BoTorch takes `observed_task_values` too.
    names = inspect.signature(StratifiedStandardize).parameters
    tasks = {name: torch.tensor([0, 1]) for name in names if name.endswith("_task_values")}
    transform = StratifiedStandardize(stratification_idx=1, **tasks)
    model = fit(models.MultiTaskGP(x, y * (1 + x[:, 1:2]), 1, outcome_transform=transform))
    points = with_column(sample(bounds, 1024), 1, [1])
    assert_proves(model, bounds, points, fixed_features={1: 1})


@pytest.mark.parametrize("fidelity", [1.0, 0.4])
@pytest.mark.parametrize("linear_truncated", [True, False])
def test_multi_fidelity(fidelity, linear_truncated):
    model = models.SingleTaskMultiFidelityGP(
        *data(UNIT), data_fidelities=[2], linear_truncated=linear_truncated
    )
    points = with_column(sample(UNIT, 2048), 2, [fidelity])
    assert_proves(fit(model), UNIT, points, fixed_features={2: fidelity})


@pytest.mark.parametrize(
    "name", ["AdditiveMapSaasSingleTaskGP", "EnsembleMapSaasSingleTaskGP"]
)
def test_map_saas(name):
    bounds = 2 + 3 * UNIT
    model = getattr(map_saas, name)(*data(bounds), input_transform=inputs.Normalize(3))
    assert_proves(fit(model), bounds)


def test_fully_bayesian_saas():
    model = SaasFullyBayesianSingleTaskGP(*data(UNIT), outcome_transform=Standardize(1))
    with pytest.raises(InputDataError, match="Fit it first"):
        optimize_posterior_mean_global(model, UNIT)
    fit_fully_bayesian_model_nuts(
        model,
        warmup_steps=16,
        num_samples=16,
        thinning=4,
        max_tree_depth=4,
        disable_progbar=True,
    )
    assert_proves(model, UNIT)


@pytest.mark.parametrize("outputs", [1, 2])
def test_variational(outputs):
    x, y = data(UNIT, 40, outputs)
    model = models.SingleTaskVariationalGP(
        x, num_outputs=outputs, inducing_points=x[:15].clone()
    )
    model = model.double()
    elbo = VariationalELBO(model.likelihood, model.model, num_data=len(x))
    optimizer = torch.optim.Adam(model.parameters(), lr=0.1)
    for _ in range(40):
        optimizer.zero_grad()
        (-elbo(model(x), (y - 3).squeeze(-1))).backward()
        optimizer.step()
    weights = x.new_tensor([1.0, 0.5][:outputs])
    transform = ScalarizedPosteriorTransform(weights)
    in_training = optimize_posterior_mean_global(model, UNIT, posterior_transform=transform)
    assert model.training
    results = assert_proves(
        model,
        UNIT,
        truth=lambda x: predict(model, x) @ weights,
        posterior_transform=transform,
    )
    assert float(in_training.value) == pytest.approx(float(results[0].value))


def test_pairwise():
    bounds = 2 + 3 * UNIT
    x, y = data(bounds, 20)
    pairs = torch.combinations(torch.arange(20))[::4]
    pairs = torch.where(y[pairs[:, 0]] > y[pairs[:, 1]], pairs, pairs.flip(-1))
    model = models.PairwiseGP(x, pairs, input_transform=inputs.Normalize(3))
    fit_gpytorch_mll(PairwiseLaplaceMarginalLogLikelihood(model.likelihood, model))
    assert_proves(model, bounds, slack=1e-6)


def test_outputs_with_different_warps():
    first, second = (
        fitted(UNIT, seed=seed, input_transform=inputs.Warp(3, [0], bounds=UNIT))
        for seed in (0, 1)
    )
    model, weights = models.ModelListGP(first, second), UNIT.new_ones(2)
    transform = ScalarizedPosteriorTransform(weights)
    assert_proves(
        model,
        UNIT,
        truth=lambda x: predict(model, x) @ weights,
        posterior_transform=transform,
    )
    assert_proves(
        model,
        UNIT,
        with_column(sample(UNIT, 1024), 0, [0.2]),
        truth=lambda x: predict(model, x) @ weights,
        posterior_transform=transform,
        fixed_features={0: 0.2},
    )

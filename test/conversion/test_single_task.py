"""The converter on exact GPs, against their own posteriors."""

import copy
import pickle

import gpytorch
import pytest
import torch
from botorch.exceptions import InputDataError, UnsupportedError
from botorch.models import SingleTaskGP
from botorch.models.transforms import input as inputs
from botorch.models.transforms import outcome as outcomes
from gpytorch import kernels

from botorch_palm import KernelSum, optimize_posterior_mean_global
from test.models import assert_proves, data, fit, fitted, predict, sample, unit_box

BOX = torch.tensor([[1.0, -5.0, 100.0], [3.0, 5.0, 150.0]], dtype=torch.float64)
UNIT = unit_box(3)


def normalize():
    return inputs.Normalize(3, bounds=BOX)


def assert_matches(model, bounds, atol=1e-9):
    x = sample(bounds, 50, seed=1)
    converted = KernelSum.from_model(model)
    torch.testing.assert_close(
        converted(x), predict(model, x)[:, 0].double(), atol=atol, rtol=0
    )
    return converted


@pytest.mark.parametrize("nu", [None, 0.5, 1.5, 2.5])
@pytest.mark.parametrize("form", ["bare", "ard", "scaled", "active_dims"])
def test_kernels(nu, form):
    arguments = {} if form == "bare" else {"ard_num_dims": 3}
    if form == "active_dims":
        arguments = {"ard_num_dims": 2, "active_dims": [2, 0]}
    kernel = kernels.MaternKernel(nu, **arguments) if nu else kernels.RBFKernel(**arguments)
    kernel = kernels.ScaleKernel(kernel) if form in ("scaled", "active_dims") else kernel
    model = fitted(BOX, covar_module=kernel, input_transform=normalize())
    converted = assert_matches(model, BOX)
    assert_proves(model, BOX)

    fields = converted.centers, converted.weights, converted.lengthscale
    rebuilt = KernelSum(*fields, converted.kernel, converted.offset)
    assert torch.equal(rebuilt(BOX), converted(BOX))


def chain(*links):
    return inputs.ChainedInputTransform(**{f"link{n}": t for n, t in enumerate(links)})


def affine(**arguments):
    coefficient, offset = torch.tensor([[2.0, -10.0, 50.0], [1.0, 5.0, 100.0]]).double()
    if arguments.get("reverse"):
        coefficient, offset = 1 / coefficient, -offset / coefficient
    return inputs.AffineInputTransform(3, coefficient, offset, **arguments)


TRANSFORMS = {
    "learnt bounds": lambda: inputs.Normalize(3),
    "some columns": lambda: inputs.Normalize(3, indices=[2, 1]),
    "standardize": lambda: inputs.InputStandardize(3),
    "negative coefficient": affine,
    "reversed": lambda: affine(reverse=True),
    "log": lambda: chain(inputs.Log10([0, 2]), inputs.Normalize(3)),
    "reversed log": lambda: chain(normalize(), inputs.Log10([1], reverse=True)),
    "warp": lambda: chain(normalize(), inputs.Warp(3, [0, 1], bounds=UNIT)),
    "warp with learnt bounds": lambda: inputs.Warp(3, [0, 1, 2]),
    "filter": lambda: chain(normalize(), inputs.FilterFeatures(torch.tensor([2, 0]))),
}


@pytest.mark.parametrize("name", TRANSFORMS)
def test_input_transforms(name):
    model = fitted(BOX, input_transform=TRANSFORMS[name]())
    assert_matches(model, BOX)
    assert_proves(model, BOX)


def test_filter_on_queries_only():
    x, y = data(UNIT)
    only_queries = inputs.FilterFeatures(torch.tensor([0, 1]), transform_on_train=False)
    model = fit(SingleTaskGP(x[:, :2], y))
    model.input_transform = only_queries.eval()
    assert_proves(model, UNIT)


def test_fixed_noise_and_chained_standardize():
    x, y = data(UNIT)
    twice = outcomes.ChainedOutcomeTransform(
        a=outcomes.Standardize(1), b=outcomes.Standardize(1)
    )
    assert_proves(
        fit(SingleTaskGP(x, y, torch.full_like(y, 0.01), outcome_transform=twice)), UNIT
    )


@pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")
def test_float32():
    bounds = BOX.float()
    model = fitted(bounds, input_transform=inputs.Normalize(3))
    for result in assert_proves(model, bounds, slack=2e-3):
        assert result.candidate.dtype == result.value.dtype == torch.float32


def test_train_mode_is_left_as_it_was():
    model = fitted(BOX, input_transform=inputs.Normalize(3)).train()
    before, train_x = copy.deepcopy(model.state_dict()), model.train_inputs[0]
    result = optimize_posterior_mean_global(model, BOX.float() * 1.1)
    assert all(module.training for module in model.modules())
    assert model.train_inputs[0] is train_x
    assert model.prediction_strategy is None
    torch.testing.assert_close(model.state_dict(), before, atol=0, rtol=0)
    assert float(result.value) == pytest.approx(float(predict(model, result.candidate)))


def test_reloaded_pickled_and_conditioned():
    model = fitted(BOX, input_transform=normalize())
    reloaded = SingleTaskGP(*data(BOX), input_transform=normalize())
    reloaded.load_state_dict(model.state_dict())
    converted = assert_matches(reloaded, BOX)
    assert torch.equal(pickle.loads(pickle.dumps(converted))(BOX), converted(BOX))
    conditioned = reloaded.condition_on_observations(*data(BOX, 4, seed=5))
    assert len(assert_matches(conditioned, BOX).weights) == 29
    assert_proves(conditioned, BOX)


def test_a_stale_cache_is_what_gets_certified():
    model = fitted(UNIT)
    predict(model, UNIT)
    model.covar_module.lengthscale = 1.5 * model.covar_module.lengthscale.detach()
    assert_matches(model, UNIT)


def test_a_converted_mean_does_not_follow_the_model():
    model = fitted(UNIT)
    converted = KernelSum.from_model(model)
    before = converted(UNIT)
    with torch.no_grad():
        for parameter in model.parameters():
            parameter.mul_(2)
    assert torch.equal(converted(UNIT), before)


class PlainGP(gpytorch.models.ExactGP):
    def __init__(self, x, y, distort=lambda x: x):
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        self.average = gpytorch.means.ConstantMean()
        self.similarity = kernels.ScaleKernel(kernels.MaternKernel(1.5))
        self.distort = distort
        self.double()

    def forward(self, x):
        x = self.distort(x)
        return gpytorch.distributions.MultivariateNormal(
            self.average(x), self.similarity(x)
        )


def test_plain_gpytorch_model():
    x, y = data(UNIT)
    model = PlainGP(x, y[:, 0])
    likelihood = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.1)
    for _ in range(30):
        optimizer.zero_grad()
        (-likelihood(model(x), y[:, 0])).backward()
        optimizer.step()
    model.eval()
    assert_proves(model, UNIT, truth=lambda x: model(x).mean.detach())


class Amplified(PlainGP):
    def forward(self, x):
        prior = super().forward(x)
        return type(prior)(prior.mean, prior.lazy_covariance_matrix * 1.001)


def test_the_self_check_catches_a_custom_forward():
    x, y = data(UNIT)
    with pytest.raises(UnsupportedError, match=r"Amplified.*differs"):
        KernelSum.from_model(Amplified(x, y[:, 0]))


def test_a_forward_that_scales_its_inputs_is_still_a_kernel_sum():
    x, y = data(UNIT)
    model = PlainGP(x, y[:, 0], distort=lambda x: 3 * x - 1).eval()
    points = sample(UNIT, 20, seed=1)
    torch.testing.assert_close(KernelSum.from_model(model)(points), model(points).mean)


class Subclassed(kernels.RBFKernel):
    pass


REFUSED = {
    "CosineKernel": lambda: {
        "covar_module": kernels.RBFKernel() + kernels.CosineKernel(active_dims=[0])
    },
    "RFFKernel": lambda: {"covar_module": kernels.RFFKernel(8, num_dims=3)},
    "Subclassed": lambda: {"covar_module": Subclassed()},
    "Round": lambda: {"input_transform": inputs.Round([0])},
}
NO_KERNEL_SUMS = {
    "PeriodicKernel": lambda: {"covar_module": kernels.PeriodicKernel()},
    "LinearKernel": lambda: {"covar_module": kernels.LinearKernel() * kernels.RBFKernel()},
    "Bilog": lambda: {"outcome_transform": outcomes.Bilog()},
    "InteractionFeatures": lambda: {"input_transform": inputs.InteractionFeatures()},
    "InputPerturbation": lambda: {"input_transform": inputs.InputPerturbation(UNIT / 9)},
}


@pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")
@pytest.mark.parametrize("name", REFUSED | NO_KERNEL_SUMS)
def test_refusals_name_the_part(name):
    x, y = data(UNIT)
    model = SingleTaskGP(x, y.abs() + 1, **(REFUSED | NO_KERNEL_SUMS)[name]())
    with pytest.raises(UnsupportedError, match=name):
        KernelSum.from_model(model)
    if name in REFUSED:
        with pytest.raises(UnsupportedError, match=name):
            optimize_posterior_mean_global(model, UNIT)


def test_other_kinds_of_model_are_refused():
    x, y = data(UNIT, outputs=2)
    model = fitted(UNIT)
    predict(model, UNIT)
    for refused, message in [
        (SingleTaskGP(x.repeat(2, 1, 1), y.T[..., None]), "batch of models"),
        (model.condition_on_observations(x[:1], y[:3, :1, None]), "batch of models"),
        (torch.nn.Linear(3, 1), "Linear"),
    ]:
        with pytest.raises(UnsupportedError, match=message):
            optimize_posterior_mean_global(refused, UNIT)


@pytest.mark.parametrize("where", ["parameter", "targets", "transform"])
def test_nan_in_the_model(where):
    model = fitted(UNIT)
    tensor = {
        "parameter": model.covar_module.raw_lengthscale.data,
        "targets": model.train_targets,
        "transform": model.outcome_transform.means,
    }[where]
    tensor.view(-1)[0] = torch.nan
    with pytest.raises(InputDataError, match="NaN"):
        optimize_posterior_mean_global(model, UNIT)

"""Freshly seeded models whose means are formulas and kernels of features."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from botorch.acquisition.objective import (
    ExpectationPosteriorTransform,
    ScalarizedPosteriorTransform,
)
from botorch.acquisition.risk_measures import Expectation, WorstCase
from botorch.models import ModelList, ModelListGP, MultiTaskGP, SingleTaskGP, fully_bayesian
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.transforms import input as inputs
from botorch.models.transforms import outcome as outcomes
from botorch.optim.fit import fit_gpytorch_mll_scipy
from botorch.sampling.pathwise import get_matheron_path_model
from gpytorch import kernels, likelihoods, means, mlls, models, variational
from gpytorch.distributions import MultivariateNormal
from torch import Tensor, nn

COPIES = 8


@dataclass(frozen=True)
class Fitted:
    """A model, what to optimise, and that objective from the model's own predictions.

    Attributes:
        value: From `n x d` points to `n` values. It can be differentiated.
        keywords: Those of `optimize_posterior_mean_global` that state the objective.
    """

    model: Any
    value: Callable[[Tensor], Tensor]
    keywords: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Data:
    """`n` noisy values of a random sum of waves, and how many steps a fit may take."""

    bounds: Tensor
    x: Tensor
    y: Tensor
    steps: int

    @classmethod
    def draw(cls, bounds: Tensor, count: int, steps: int) -> "Data":
        dim = bounds.shape[1]
        unit = torch.rand(count, dim).to(bounds)
        angles = unit @ torch.randn(dim, 3).to(bounds) * (4 / dim**0.5)
        y = angles.sin().sum(-1, keepdim=True) + 0.05 * torch.randn(count, 1).to(bounds)
        return cls(bounds, bounds[0].lerp(bounds[1], unit), y, steps)

    @property
    def dim(self) -> int:
        return self.bounds.shape[1]

    def unit(self, x: Tensor) -> Tensor:
        return (x - self.bounds[0]) / (self.bounds[1] - self.bounds[0])

    def normalize(self) -> Any:
        return inputs.Normalize(self.dim, bounds=self.bounds)

    def then(self, transform: Any) -> Any:
        return inputs.ChainedInputTransform(first=self.normalize(), second=transform)

    def gp(self, y: Tensor | None = None, **parts: Any) -> Any:
        parts = {"input_transform": self.normalize()} | parts
        return self.fit(SingleTaskGP(self.x, self.y if y is None else y, **parts))

    def fit(self, model: Any) -> Any:
        likelihood = mlls.ExactMarginalLogLikelihood(model.likelihood, model).train()
        fit_gpytorch_mll_scipy(likelihood, options={"maxiter": self.steps})
        return model.eval()

    def descend(self, model: Any, likelihood: Any, y: Tensor) -> Any:
        optimizer = torch.optim.Adam(model.train().parameters(), lr=0.03)
        for _ in range(self.steps):
            optimizer.zero_grad()
            (-likelihood(model(self.x), y)).backward()
            optimizer.step()
        return model.eval()


def means_at(model: Any, x: Tensor) -> Tensor:
    """Return `n x k x m` means, where `k` counts copies of a point or members."""
    mean = model.posterior(x[:, None]).mean
    return mean.reshape(len(x), -1, mean.shape[-1])


def plain(model: Any, **keywords: Any) -> Fitted:
    return Fitted(model, lambda x: means_at(model, x)[..., 0].mean(-1), keywords)


def network(*sizes: int) -> nn.Module:
    first, hidden, last = sizes
    return nn.Sequential(nn.Linear(first, hidden), nn.Tanh(), nn.Linear(hidden, last))


class RateLaw(means.Mean):
    """Arrhenius' law in the first input, times a saturation in the last."""

    def __init__(self) -> None:
        super().__init__()
        self.size = nn.Parameter(torch.tensor(3.0))

    def forward(self, x: Tensor) -> Tensor:
        return (
            self.size * torch.exp(-1 / (0.5 + x[..., 0])) * x[..., -1] / (0.3 + x[..., -1])
        )


class NetworkMean(means.Mean):
    def __init__(self, dim: int) -> None:
        super().__init__()
        self.network = network(dim, 8, 1).requires_grad_(False)

    def forward(self, x: Tensor) -> Tensor:
        return 2 * self.network(6 * x - 3).squeeze(-1)


class AppendRatio(inputs.InputTransform):
    transform_on_train = transform_on_eval = transform_on_fantasize = True

    def transform(self, X: Tensor) -> Tensor:
        return torch.cat([X, X[..., :1] / (0.5 + X[..., -1:])], -1)


class Classifier(models.ApproximateGP, GPyTorchModel):
    """Its latent function is positive where a run is likely to succeed."""

    _num_outputs = 1

    def __init__(self, data: Data, strategy: type) -> None:
        distribution = variational.CholeskyVariationalDistribution(len(data.x))
        super().__init__(strategy(self, data.x, distribution, False))
        self.unit, self.likelihood = data.unit, likelihoods.BernoulliLikelihood()
        self.mean_module = means.ConstantMean()
        self.covar_module = kernels.ScaleKernel(kernels.RBFKernel(ard_num_dims=data.dim))

    def forward(self, x: Tensor) -> MultivariateNormal:
        return MultivariateNormal(self.mean_module(x), self.covar_module(self.unit(x)))


class DeepKernelGP(models.ExactGP, GPyTorchModel):
    _num_outputs = 1

    def __init__(self, data: Data) -> None:
        super().__init__(data.x, data.y[:, 0], likelihoods.GaussianLikelihood())
        self.unit, self.network = data.unit, network(data.dim, 8, 2)
        self.mean_module = means.ConstantMean()
        self.covar_module = kernels.ScaleKernel(kernels.RBFKernel())

    def forward(self, x: Tensor) -> MultivariateNormal:
        features = self.network(2 * self.unit(x) - 1)
        return MultivariateNormal(self.mean_module(features), self.covar_module(features))


def task_means(data: Data) -> Fitted:
    tasks = (torch.arange(len(data.x)) % 2).to(data.x)[:, None]
    prior = means.MultitaskMean([RateLaw(), NetworkMean(data.dim)], 2)
    normalize = inputs.Normalize(data.dim + 1, list(range(data.dim)), data.bounds)
    model = MultiTaskGP(
        torch.cat([data.x, tasks], -1),
        data.y + tasks * data.unit(data.x)[:, :1],
        -1,
        mean_module=prior,
        output_tasks=[int(torch.randint(2, ()))],
        input_transform=normalize,
    )
    return plain(data.fit(model))


def classifier(data: Data, strategy: type = variational.VariationalStrategy) -> Fitted:
    distance = (data.unit(data.x) - 0.5).norm(dim=-1)
    model = Classifier(data, strategy).to(data.x)
    elbo = mlls.VariationalELBO(model.likelihood, model, len(data.x))
    succeeded = (distance < distance.median()).to(data.x)
    both = ModelList(data.gp(data.y + 4), data.descend(model, elbo, succeeded))
    model(data.x[:1])  # An unwhitened strategy keeps the batch shape of its first query.

    def worth(Y: Tensor) -> Tensor:
        return Y[..., 0] * torch.special.ndtr(Y[..., 1])

    return Fitted(both, lambda x: worth(means_at(both, x)[:, 0]), {"objective": worth})


def shaky(data: Data, **options: Any) -> Any:
    steps = 0.05 * data.bounds.diff(dim=0) * torch.randn(COPIES, data.dim).to(data.x)
    drift = inputs.InputPerturbation(steps, **options)
    return data.gp(
        input_transform=inputs.ChainedInputTransform(a=drift, b=data.normalize())
    )


def risk(measure: Any, data: Data, **options: Any) -> Fitted:
    model = shaky(data, **options)
    return Fitted(
        model, lambda x: measure(means_at(model, x))[:, 0], {"objective": measure}
    )


def weather(data: Data) -> Fitted:
    """The last input of the model is not the experimenter's to set."""
    noise = torch.rand(len(data.x), 1).to(data.x)
    appended = inputs.AppendFeatures(torch.rand(COPIES, 1).to(data.x))
    normalize = inputs.Normalize(data.dim + 1, list(range(data.dim)), data.bounds)
    model = SingleTaskGP(
        torch.cat([data.x, noise], -1),
        data.y * (0.5 + noise),
        covar_module=kernels.ScaleKernel(kernels.MaternKernel(ard_num_dims=data.dim + 1)),
        input_transform=inputs.ChainedInputTransform(first=appended, second=normalize),
    )
    transform = ExpectationPosteriorTransform(COPIES, torch.rand(COPIES, 1).to(data.x))
    return Fitted(
        data.fit(model),
        lambda x: transform.evaluate(means_at(model, x))[:, 0, 0],
        {"posterior_transform": transform},
    )


def warped_members(data: Data, members: int = 8) -> Fitted:
    """Load plausible samples in place of NUTS, which alone needs JAX."""
    with patch.multiple(fully_bayesian, _HAS_JAX=True, jnp=np, create=True):
        model = fully_bayesian.SaasFullyBayesianSingleTaskGP(
            data.x,
            data.y,
            input_transform=data.normalize(),
            outcome_transform=outcomes.Standardize(1),
            use_input_warping=True,
        )
    rand = partial(torch.rand, members, dtype=data.x.dtype)
    samples = {
        "mean": 0.4 * rand() - 0.2,
        "outputscale": 1 + rand(),
        "noise": 0.005 + 0.02 * rand(),
        "lengthscale": (0.3 + 0.2 * rand(data.dim)) * data.dim**0.5,
        "c0": (rand(data.dim) - 0.5).exp(),
        "c1": (rand(data.dim) - 0.5).exp(),
    }
    model.load_mcmc_samples(samples)
    return plain(model.eval())


def warped_outputs(data: Data) -> Fitted:
    every, weights = list(range(data.dim)), data.x.new_tensor([1.0, -0.5])
    pair = [
        data.gp(y, input_transform=inputs.Warp(data.dim, every, bounds=data.bounds))
        for y in (data.y, data.y.square() + data.unit(data.x)[:, :1])
    ]
    model, transform = ModelListGP(*pair), ScalarizedPosteriorTransform(weights)
    return Fitted(
        model,
        lambda x: means_at(model, x)[:, 0] @ weights,
        {"posterior_transform": transform},
    )


def median(transform: Any, data: Data, y: Tensor) -> Fitted:
    chain = outcomes.ChainedOutcomeTransform(
        first=transform, second=outcomes.Standardize(1)
    )
    model = data.gp(y, outcome_transform=chain)

    def value(x: Tensor) -> Tensor:
        return chain.untransform(model(model.transform_inputs(x[:, None])).mean)[0][:, 0]

    return Fitted(model, value)


def periodic(data: Data, with_others: bool) -> Fitted:
    """Alone it sees every input. With others it sees the first, as a time of day."""
    count = 1 if with_others else data.dim
    periods = 0.4 + 0.6 * torch.rand(count).to(data.x)
    kernel = kernels.PeriodicKernel(ard_num_dims=count, active_dims=range(count)).to(data.x)
    kernel.period_length, kernel.lengthscale = periods, 2.0
    kernel.raw_period_length.requires_grad_(False)
    cycles = 2 * torch.pi * data.unit(data.x)[:, :count] / periods
    y = (cycles + 6 * torch.rand(count)).sin().sum(-1, keepdim=True)
    y += data.y if with_others else 0.1 * torch.randn_like(y)
    if with_others:
        rbf = partial(kernels.RBFKernel, ard_num_dims=data.dim)
        kernel = kernels.ScaleKernel(kernel * rbf()) + rbf()
    return plain(data.gp(y, covar_module=kernels.ScaleKernel(kernel)))


def trend(data: Data, is_product: bool) -> Fitted:
    if is_product:
        kernel = kernels.LinearKernel() * kernels.RBFKernel(ard_num_dims=data.dim)
    else:
        local = kernels.MaternKernel(ard_num_dims=data.dim)
        kernel = kernels.PolynomialKernel(2) + kernels.ScaleKernel(local)
    bowl = (data.unit(data.x) - 0.55).square().sum(-1, keepdim=True)
    return plain(data.gp(data.y - 3 * bowl, covar_module=kernel))


def engineered(transform: Any, data: Data) -> Fitted:
    return plain(data.gp(input_transform=data.then(transform)))


def deep_kernel(data: Data) -> Fitted:
    model = DeepKernelGP(data).to(data.x)
    likelihood = mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    return plain(data.descend(model, likelihood, data.y[:, 0]))


MODELS: dict[str, Callable[[Data], Fitted]] = {
    "rate law": lambda data: plain(data.gp(mean_module=RateLaw())),
    "network prior": lambda data: plain(data.gp(mean_module=NetworkMean(data.dim))),
    "task priors": task_means,
    "classifier": classifier,
    "expectation": partial(risk, Expectation(COPIES)),
    "worst case": partial(risk, WorstCase(COPIES)),
    "appended features": weather,
    "warped members": warped_members,
    "warped outputs": warped_outputs,
    "power": lambda data: median(outcomes.Power(0.5), data, (4 + data.y) ** 2),
    "bilog": lambda data: median(outcomes.Bilog(), data, 3 * data.y.sinh()),
    "periodic": partial(periodic, with_others=False),
    "periodic times rbf": partial(periodic, with_others=True),
    "quadratic plus matern": partial(trend, is_product=False),
    "linear times rbf": partial(trend, is_product=True),
    "interactions": lambda data: engineered(inputs.InteractionFeatures(), data),
    "ratio": lambda data: engineered(AppendRatio(), data),
    "deep kernel": deep_kernel,
    "thompson path": lambda data: plain(get_matheron_path_model(data.gp())),
}


def build(
    make: Callable[[Data], Fitted], bounds: Tensor, seed: int, count: int, steps: int = 60
) -> Fitted:
    """Draw `count` points, and fit a model to them. The global random state is kept."""
    with torch.random.fork_rng(), warnings.catch_warnings(action="ignore"):
        torch.manual_seed(seed)
        return make(Data.draw(bounds, count, steps))

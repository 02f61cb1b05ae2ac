"""Where each kind of GP keeps its centres and weights."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import torch
from botorch.exceptions import InputDataError, UnsupportedError
from botorch.models import PairwiseGP
from botorch.models.approximate_gp import ApproximateGPyTorchModel
from gpytorch import settings
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from gpytorch.models import ExactGP
from gpytorch.models.exact_prediction_strategies import DefaultPredictionStrategy
from gpytorch.variational import (
    IndependentMultitaskVariationalStrategy,
    VariationalStrategy,
)
from linear_operator import to_linear_operator
from torch import Tensor


class Latent(ABC):
    """A GP's mean as `prior(z) + kernel(z, centers) @ weights`, for transformed `z`.

    Attributes:
        model: A private copy of the model, in eval mode.
        kernel: Its kernel.
        prior: Its prior mean.
        centers: `batch x N x D`.
        inputs: `batch x N x d` training inputs in the user's units, if it keeps them.
        targets: `batch x N` training targets after outcome transforms, if it has any.
    """

    model: Any
    centers: Tensor
    inputs: Tensor | None = None
    targets: Tensor | None = None

    def __init__(self, model: Any, holder: Any) -> None:
        self.model = model
        self.kernel = _only_child(holder, Kernel, "covar_module")
        self.prior = _only_child(holder, Mean, "mean_module")

    def predict(self, x: Tensor) -> Tensor:
        """Return the model's own mean at `n x d` points, as `batch x n x outputs`."""
        mean: Tensor
        if hasattr(self.model, "posterior"):
            mean = self.model.posterior(x).mean
        else:
            mean = self.model(x).mean[..., None]
        return mean

    @abstractmethod
    def weights(self) -> Tensor:
        """Return the `batch x N` weights that the last prediction used."""


def latent_of(model: Any) -> Latent:
    """Wrap a private copy of a model, and put it in eval mode."""
    if hasattr(model, "_check_if_fitted") and model.covar_module is None:
        raise InputDataError(f"This {type(model).__name__} has no samples. Fit it first.")
    for name, parameter in model.named_parameters():
        if parameter.isnan().any():
            raise InputDataError(f"The model's {name} is NaN. Fit the model again.")
    for family, kind in (
        (ExactGP, _Exact),
        (ApproximateGPyTorchModel, _Variational),
        (PairwiseGP, _Pairwise),
    ):
        if isinstance(model, family):
            return kind(model)
    raise UnsupportedError(
        f"{type(model).__name__} is not supported: the mean of an exact, variational or "
        "pairwise GP is needed. Pass a KernelSum if you can write the mean as one."
    )


class _Exact(Latent):
    def __init__(self, model: Any) -> None:
        super().__init__(model, model)
        if model.train_inputs is None or len(model.train_inputs) != 1:
            raise UnsupportedError("The model must have one tensor of training inputs.")
        if any(module.training for module in model.modules()):
            model.eval()
        self.centers, self.targets = model.train_inputs[0], model.train_targets
        original = getattr(model, "_original_train_inputs", None)
        self.inputs = self.centers if original is None else original
        assert self.targets is not None
        if self.targets.shape[-1] != self.centers.shape[-2]:
            raise UnsupportedError(
                f"{type(model).__name__} correlates its outputs, which is not supported. "
                "Use a MultiTaskGP or a ModelListGP."
            )
        masked = settings.observation_nan_policy.value() != "ignore"
        if not self.centers.isfinite().all() or not (
            masked or self.targets.isfinite().all()
        ):
            raise InputDataError(
                "The model's training data has NaN or infinite values. Drop those rows "
                "and fit it again."
            )

    def predict(self, x: Tensor) -> Tensor:
        model = self.model
        if model.prediction_strategy is None:
            inputs = list(model.train_inputs)
            model.prediction_strategy = DefaultPredictionStrategy(
                inputs, model.forward(*inputs), model.train_targets, model.likelihood
            )
        # The variance would need a second N x N matrix. GPyTorch's switch for it is
        # global, and would reach other threads, so disable it on this copy alone.
        model.prediction_strategy.exact_predictive_covar = _prior_covariance
        return super().predict(x)

    def weights(self) -> Tensor:
        assert self.targets is not None
        weights: Tensor = self.model.prediction_strategy.mean_cache
        return weights.masked_fill(self.targets.isnan(), 0)


def _prior_covariance(test_test_covar: Any, test_train_covar: Any) -> Any:
    return to_linear_operator(test_test_covar)


class _Variational(Latent):
    def __init__(self, model: Any) -> None:
        super().__init__(model.eval(), model.model)
        strategy = model.model.variational_strategy
        if type(strategy) is IndependentMultitaskVariationalStrategy:
            strategy = strategy.base_variational_strategy
        if type(strategy) is not VariationalStrategy:
            raise UnsupportedError(
                f"{type(strategy).__name__} is not supported. Use VariationalStrategy."
            )
        if not strategy.variational_params_initialized:
            raise InputDataError("This variational GP has not been fitted. Fit it first.")
        self._strategy, self.centers = strategy, strategy.inducing_points

    def weights(self) -> Tensor:
        # The factor is cached, whatever the argument.
        factor = self._strategy._cholesky_factor(None).to_dense().double()
        mean = self._strategy.variational_distribution.mean.double()[..., None]
        weights: Tensor = torch.linalg.solve_triangular(factor.mT, mean, upper=True)
        return weights[..., 0]


class _Pairwise(Latent):
    def __init__(self, model: Any) -> None:
        super().__init__(model, model)
        if model.datapoints is None:
            raise InputDataError("This PairwiseGP has no comparisons. Give it some first.")
        self.inputs = model.datapoints
        self.centers = model.eval().transform_inputs(model.datapoints)

    def weights(self) -> Tensor:
        residual = self.model.utility - self.prior(self.centers)
        return torch.cholesky_solve(residual[..., None], self.model.covar_chol)[..., 0]


def _only_child(holder: Any, kind: type, usual_name: str) -> Any:
    """Find a module whatever its name. The final check shows if it was the right one."""
    found = [child for child in holder.children() if isinstance(child, kind)]
    if len(found) == 1:
        return found[0]
    if isinstance(usual := getattr(holder, usual_name, None), kind):
        return usual
    raise UnsupportedError(
        f"{type(holder).__name__} is not supported: it has {len(found)} {kind.__name__} "
        f"modules, and none is named {usual_name}."
    )

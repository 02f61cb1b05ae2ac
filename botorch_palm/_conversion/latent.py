"""Where each kind of GP keeps its centres and weights."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import torch
from botorch.exceptions import InputDataError, UnsupportedError
from botorch.models import KroneckerMultiTaskGP, PairwiseGP
from botorch.models.approximate_gp import ApproximateGPyTorchModel
from gpytorch import settings
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from gpytorch.models import ApproximateGP, ExactGP
from gpytorch.models.exact_prediction_strategies import (
    DefaultPredictionStrategy,
    LinearPredictionStrategy,
)
from gpytorch.variational import (
    IndependentMultitaskVariationalStrategy,
    UnwhitenedVariationalStrategy,
    VariationalStrategy,
)
from linear_operator import to_linear_operator
from linear_operator.operators import TriangularLinearOperator
from torch import Tensor

from botorch_palm._conversion.view import View
from botorch_palm._problem.features import Waves


class Latent(ABC):
    """A GP's mean as `prior(z) + kernel(z, centers) @ weights`, for transformed `z`.

    Attributes:
        model: A private copy of the model, in eval mode.
        holder: The module whose `forward` gives the prior: the model, or one inside it.
        kernel: Its kernel.
        prior: Its prior mean.
        centers: `batch x N x D`.
        inputs: `batch x N x d` training inputs in the user's units, if it keeps them.
        targets: `batch x N` training targets after outcome transforms, if it has any.
        is_sample: Whether it is a sample of the posterior, and not its mean.
    """

    model: Any
    centers: Tensor
    inputs: Tensor | None = None
    targets: Tensor | None = None
    is_sample = False

    def __init__(self, model: Any, holder: Any) -> None:
        self.model, self.holder = model, holder
        self.kernel = _only_child(holder, Kernel, "covar_module")
        self.prior = _only_child(holder, Mean, "mean_module")

    def prior_of(self, member: int) -> Any:
        return self.prior

    def waves(self, view: View) -> tuple[Waves, ...]:
        """Return what a sample adds to the prior mean."""
        return ()

    def predict_variances(self) -> None:
        """Let later predictions compute the variance, which not every kind skips."""
        return

    def cholesky(self) -> Tensor | None:
        """Return the `batch x N x N` factor of the noisy kernel matrix, of an exact GP."""
        return None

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
        (KroneckerMultiTaskGP, _Kronecker),
        (ExactGP, _Exact),
        (ApproximateGPyTorchModel, _Variational),
        (ApproximateGP, _Variational),
        (PairwiseGP, _Pairwise),
    ):
        if isinstance(model, family):
            return kind(model)
    raise UnsupportedError(
        f"{type(model).__name__} is not supported: the mean of an exact, variational or "
        "pairwise GP is needed, or a sample from get_matheron_path_model. Pass a KernelSum "
        "if you can write the mean as one."
    )


class _Exact(Latent):
    def __init__(self, model: Any) -> None:
        super().__init__(model, model)
        if model.train_inputs is None or len(model.train_inputs) != 1:
            raise UnsupportedError("The model must have one tensor of training inputs.")
        if any(module.training for module in model.modules()):
            model.eval()
        self.centers, self.targets = model.train_inputs[0], self._read_targets()
        original = getattr(model, "_original_train_inputs", None)
        self.inputs = self.centers if original is None else original
        assert self.targets is not None
        if self.targets.shape[-1] != self.centers.shape[-2]:
            raise UnsupportedError(
                f"{type(model).__name__} correlates its outputs, which is not supported. "
                "Use a KroneckerMultiTaskGP, a MultiTaskGP or a ModelListGP."
            )
        masked = settings.observation_nan_policy.value() != "ignore"
        if not self.centers.isfinite().all() or not (
            masked or self.targets.isfinite().all()
        ):
            raise InputDataError(
                "The model's training data has NaN or infinite values. Drop those rows "
                "and fit it again."
            )
        self._skip_variance()

    def _read_targets(self) -> Tensor:
        return self.model.train_targets

    def _skip_variance(self) -> None:
        """Keep predictions from computing the variance, which needs a second N x N matrix.

        GPyTorch's switch for it is global, and would reach other threads. The model makes
        its own prediction strategy, and then calls `forward`, where this copy's is changed.
        """
        model, forward = self.model, self.model.forward

        def forward_and_skip(*args: Any, **keywords: Any) -> Any:
            if type(model.prediction_strategy) is DefaultPredictionStrategy:
                model.prediction_strategy.exact_predictive_covar = _prior_covariance
            return forward(*args, **keywords)

        model.forward = forward_and_skip

    def predict_variances(self) -> None:
        vars(self.model).pop("forward", None)

    def cholesky(self) -> Tensor | None:
        strategy = self.model.prediction_strategy
        if (
            type(strategy) is not DefaultPredictionStrategy
            or strategy.train_labels.isnan().any()
        ):
            return None
        return strategy.lik_train_train_covar.cholesky().to_dense()

    def weights(self) -> Tensor:
        strategy = self.model.prediction_strategy
        if not strategy.train_prior_dist.mean.isfinite().all():
            raise InputDataError(
                "The model's prior mean must have a value at each training point. Drop "
                "the rows where it is NaN or infinite, and fit it again."
            )
        if type(strategy) is DefaultPredictionStrategy:
            # A row that any output lacks is masked in all of them.
            return strategy.mean_cache.nan_to_num(0.0, torch.inf, -torch.inf)
        if type(strategy) is LinearPredictionStrategy:
            # It keeps a weight for each feature. Any weights with the same sums will do.
            features = (
                strategy.train_prior_dist.lazy_covariance_matrix.root_decomposition().root
            )
            return (
                torch.linalg.pinv(features.to_dense().double().mT)
                @ strategy.mean_cache.double()
            )[..., 0]
        raise UnsupportedError(
            f"This {type(self.model).__name__} is not supported: it does not predict with "
            f"exact inference, but with {type(strategy).__name__}. Fit a SingleTaskGP or a "
            "SingleTaskVariationalGP."
        )


class _Kronecker(_Exact):
    """Each output is a member of a batch, whose weights the task covariance mixes."""

    def __init__(self, model: Any) -> None:
        super().__init__(model)
        self._tasks = self.kernel.task_covar_module
        self.kernel = self.kernel.data_covar_module

    def _read_targets(self) -> Tensor:
        return self.model.train_targets.mT

    def prior_of(self, member: int) -> Any:
        return self.prior.base_means[member]

    def weights(self) -> Tensor:
        solved = self.model.predictive_mean_cache.double().view(self.centers.shape[-2], -1)
        return self._tasks.covar_matrix.to_dense().double() @ solved.T


def _prior_covariance(test_test_covar: Any, test_train_covar: Any) -> Any:
    return to_linear_operator(test_test_covar)


class _Variational(Latent):
    def __init__(self, model: Any) -> None:
        super().__init__(
            model.eval(), model if isinstance(model, ApproximateGP) else model.model
        )
        strategy = self.holder.variational_strategy
        if type(strategy) is IndependentMultitaskVariationalStrategy:
            strategy = strategy.base_variational_strategy
        if type(strategy) not in (VariationalStrategy, UnwhitenedVariationalStrategy):
            raise UnsupportedError(
                f"{type(strategy).__name__} is not supported. Use VariationalStrategy."
            )
        if not strategy.variational_params_initialized:
            raise InputDataError("This variational GP has not been fitted. Fit it first.")
        self._strategy, self.centers = strategy, strategy.inducing_points
        if type(strategy) is UnwhitenedVariationalStrategy:
            # It would go on using a factor in the shape of its first batch of queries.
            strategy(self.centers[..., :1, :])
            strategy._memoize_cache["cholesky_factor"] = TriangularLinearOperator(
                self._factor()
            )

    def _factor(self) -> Tensor:
        """The factor is cached, whatever the argument, and repeated for each query."""
        factor = self._strategy._cholesky_factor(None).to_dense()
        own = self._strategy.variational_distribution.mean.dim() + 1
        return factor[(0,) * max(0, factor.dim() - own)]

    def weights(self) -> Tensor:
        mean = self._strategy.variational_distribution.mean.double()[..., None]
        factor = self._factor().double()
        if type(self._strategy) is UnwhitenedVariationalStrategy:
            prior = self.holder.forward(self.centers).mean.double()[..., None]
            return torch.cholesky_solve(mean - prior, factor)[..., 0]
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

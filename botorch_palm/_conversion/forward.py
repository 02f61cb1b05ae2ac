"""A `forward` of the user's own, which may compute features for its kernel."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import torch
from botorch.models.multitask import MultiTaskGP
from botorch.models.transforms.input import InputTransform
from gpytorch import settings
from gpytorch.lazy import LazyEvaluatedKernelTensor
from torch import Tensor

from botorch_palm._conversion.latent import Latent


class Forward(InputTransform):  # type: ignore[misc]
    """The map from the inputs of a GP's `forward` to those of its kernel.

    GPyTorch evaluates kernels lazily, so the covariance that `forward` returns still holds
    the kernel's arguments.
    """

    transform_on_train = transform_on_eval = transform_on_fantasize = True

    def __init__(self, holder: Any) -> None:
        super().__init__()
        self.holder, self.name = holder, f"{type(holder).__name__}.forward"

    @classmethod
    def of(cls, latent: Latent) -> Forward | None:
        """Return it, unless the kernel and the prior mean get their inputs as they are."""
        holder, centers = latent.holder, latent.centers
        library = type(holder).forward.__module__.partition(".")[0]
        if library == "botorch" or isinstance(holder, MultiTaskGP):
            return None
        forward = cls(holder)
        covariance = forward._distribution(centers).lazy_covariance_matrix
        is_lazy = isinstance(covariance, LazyEvaluatedKernelTensor)
        if not is_lazy or covariance.kernel is not latent.kernel:
            return None  # Whatever else it does is refused if it changes a prediction.
        active = latent.kernel.active_dims
        with suppress(RuntimeError, IndexError):  # The shapes may suit features only.
            expected = centers if active is None else centers[..., active]
            if torch.equal(
                covariance.x1, expected.expand_as(covariance.x1)
            ) and torch.equal(forward.prior(centers), latent.prior(centers)):
                return None
        return forward

    def prior(self, X: Tensor) -> Tensor:
        return self._distribution(X).mean

    def transform(self, X: Tensor) -> Tensor:
        """The kernel has dropped its inactive columns by then, so they come back as 0."""
        covariance = self._distribution(X).lazy_covariance_matrix
        features, active = covariance.x1, covariance.kernel.active_dims
        if active is None:
            return features
        whole = features.new_zeros(*features.shape[:-1], int(active.max()) + 1)
        whole[..., active] = features
        return whole

    def _distribution(self, X: Tensor) -> Any:
        with settings.lazily_evaluate_kernels(True):
            return type(self.holder).forward(self.holder, X)

"""A BoTorch or GPyTorch model's own prediction."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from botorch.exceptions import InputDataError
from botorch.posteriors import PosteriorList, TransformedPosterior
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from botorch_palm._conversion.converted import Prediction
from botorch_palm._conversion.lock import using_gpytorch


class PosteriorPrediction(Prediction):
    """The outermost model's posterior.

    Each point is a batch of its own, as in an acquisition function. GPyTorch centres its
    distances on the queries, which then lose no digits.

    Args:
        model: A private copy.
        points: `n x d`, in the model's dtype.
        is_finite: Whether it must be a number everywhere. A known formula or a root may be
            undefined in places, but a GP may not.
    """

    def __init__(self, model: Any, points: Tensor, is_finite: bool) -> None:
        self.points, self._is_finite = points.double(), is_finite
        with using_gpytorch():
            self._posterior = getattr(model, "posterior", model)(points[:, None])

    def moment(self, kind: str) -> Tensor:
        with predicting():
            values = self._moment(self._posterior, kind).mean(1)
        if self._is_finite and not values.isfinite().all():
            point = self.points[~values.isfinite().all(-1)][0].tolist()
            raise InputDataError(
                f"The model's posterior {kind} is NaN or infinite at {point}. Check its "
                "training data and transforms, and fit it again."
            )
        return values

    def copies(self) -> Tensor:
        with predicting():
            return self._moment(self._posterior, "mean")

    def quantiles(self, score: float) -> Tensor:
        with predicting():
            return self._quantiles(self._posterior, score).mean(1)

    def _moment(self, posterior: Any, kind: str) -> Tensor:
        """Where BoTorch has no moments, give the median, and no variance."""
        try:
            return self._by_copy(getattr(posterior, kind))
        except NotImplementedError:
            if isinstance(posterior, PosteriorList):
                return torch.cat([self._moment(p, kind) for p in posterior.posteriors], -1)
            medians = self._quantiles(posterior, 0.0)
            return medians if kind == "mean" else medians * torch.nan

    def _quantiles(self, posterior: Any, score: float) -> Tensor:
        """A monotone transform carries the Gaussian's quantiles over."""
        if isinstance(posterior, PosteriorList):
            return torch.cat([self._quantiles(p, score) for p in posterior.posteriors], -1)
        if isinstance(posterior, TransformedPosterior):
            inner = self._quantiles(posterior._posterior, score)
            return posterior._sample_transform(inner.to(posterior.dtype)).double()
        return self._by_copy(posterior.mean + score * posterior.variance.sqrt())

    def _by_copy(self, values: Tensor) -> Tensor:
        """Return `n x copies x m` in float64, with an ensemble's members averaged."""
        copies = values.shape[-2] if values.dim() > 2 else 1
        return (
            values.reshape(len(self.points), -1, copies, values.shape[-1]).double().mean(1)
        )


@contextmanager
def predicting() -> Iterator[None]:
    """Use GPyTorch, without the warning that a variance gives when it is clamped."""
    with (
        using_gpytorch(),
        warnings.catch_warnings(action="ignore", category=NumericalWarning),
    ):
        yield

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
        is_all_gps: A known formula may be undefined in places, but a GP may not.
    """

    def __init__(self, model: Any, points: Tensor, is_all_gps: bool) -> None:
        self.points, self._is_all_gps = points.double(), is_all_gps
        with using_gpytorch():
            self._posterior = getattr(model, "posterior", model)(points[:, None])

    def moment(self, kind: str) -> Tensor:
        with predicting():
            values = self._by_member(getattr(self._posterior, kind)).double().mean(1)
        if self._is_all_gps and not values.isfinite().all():
            point = self.points[~values.isfinite().all(-1)][0].tolist()
            raise InputDataError(
                f"The model's posterior {kind} is NaN or infinite at {point}. Check its "
                "training data and transforms, and fit it again."
            )
        return values

    def quantiles(self, score: float) -> Tensor:
        with predicting():
            return self._quantiles(self._posterior, score)[:, 0].double()

    def _quantiles(self, posterior: Any, score: float) -> Tensor:
        """A monotone transform carries the Gaussian's quantiles over."""
        if isinstance(posterior, PosteriorList):
            return torch.cat([self._quantiles(p, score) for p in posterior.posteriors], -1)
        if isinstance(posterior, TransformedPosterior):
            return posterior._sample_transform(self._quantiles(posterior._posterior, score))
        values = posterior.mean + score * posterior.variance.sqrt()
        return self._by_member(values).mean(1, keepdim=True)

    def _by_member(self, values: Tensor) -> Tensor:
        """Return `n x members x m`, with an ensemble's members along the middle axis."""
        return values.reshape(len(self.points), -1, values.shape[-1])


@contextmanager
def predicting() -> Iterator[None]:
    """Use GPyTorch, without the warning that a variance gives when it is clamped."""
    with (
        using_gpytorch(),
        warnings.catch_warnings(action="ignore", category=NumericalWarning),
    ):
        yield

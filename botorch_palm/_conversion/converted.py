"""The one interface to a converted model, whichever library it came from."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from botorch.exceptions import UnsupportedError
from torch import Tensor

from botorch_palm._conversion.outputs import Output
from botorch_palm._conversion.probes import probe_points
from botorch_palm._problem.space import Space


class Prediction(ABC):
    """What the user's model itself predicts at `n x d` float64 points."""

    points: Tensor

    @abstractmethod
    def moment(self, kind: str) -> Tensor:
        """Return each output's `"mean"` or `"variance"`, as `n x m` in float64."""

    @cached_property
    def means(self) -> Tensor:
        return self.moment("mean")

    @cached_property
    def variances(self) -> Tensor:
        return self.moment("variance")

    def copies(self) -> Tensor:
        """Return the `n x copies x m` means of which `means` is the average."""
        return self.means[:, None]

    def quantiles(self, score: float) -> Tensor:
        """Return the values that lie `score` standard deviations up in each Gaussian."""
        return self.means + score * self.variances.sqrt()


class ConvertedModel(ABC):
    """A model's outputs as nodes, beside the model's own predictions to check them by.

    Attributes:
        outputs: Each output's posterior, in the user's columns.
        at_probes: The prediction at some points of the space, near the data and across it.
        dtype: The model's precision.
        device: Where its tensors are.
    """

    outputs: list[Output]
    at_probes: Prediction
    dtype: torch.dtype
    device: torch.device

    @property
    def note(self) -> str | None:
        """What stands in for a mean in an answer, if anything does."""
        notes = []
        if any(output.is_median for output in self.outputs):
            notes.append("Under Power and Bilog, the posterior median replaces the mean.")
        if count := len(self.outputs[0].copies):
            notes.append(
                f"Averages and risks are taken of the means at {count} copies of a point."
            )
        return " ".join(notes) or None

    @abstractmethod
    def predict(self, points: Tensor) -> Prediction:
        """Ask the model itself."""

    @abstractmethod
    def refusal(self, kind: str, output: int, detail: str) -> UnsupportedError:
        """Return the error for a mean or a variance that differs from its node."""


@dataclass(frozen=True)
class ExternalModel:
    """One output of `dim` columns that does not come from a BoTorch model.

    Attributes:
        name: What to call its source in an error message.
        predict: Gives the `n` means at `n x d` points, or if asked to, the variances.
    """

    name: str
    dim: int
    output: Output
    dtype: torch.dtype
    device: torch.device
    predict: Callable[[Tensor, bool], Tensor]


class ConvertedExternal(ConvertedModel):
    """An `ExternalModel` on a space."""

    def __init__(self, model: ExternalModel, space: Space) -> None:
        if model.dim != space.dim:
            raise ValueError(
                f"bounds has {space.dim} columns, but the {model.name} takes "
                f"{model.dim}. Give a 2 x {model.dim} box."
            )
        self._model, self.outputs = model, [model.output]
        self.dtype, self.device = model.dtype, model.device
        self.at_probes = self.predict(probe_points([], space).to(self.device))

    def predict(self, points: Tensor) -> Prediction:
        return _ExternalPrediction(self._model, points)

    def refusal(self, kind: str, output: int, detail: str) -> UnsupportedError:
        return differs(self._model.name, detail)


class _ExternalPrediction(Prediction):
    def __init__(self, model: ExternalModel, points: Tensor) -> None:
        self._model, self.points = model, points

    def moment(self, kind: str) -> Tensor:
        return self._model.predict(self.points, kind == "variance").view(-1, 1).double()


def differs(name: str, detail: str) -> UnsupportedError:
    """Return the error for a function that is not the formula that was read from it."""
    return UnsupportedError(
        f"{name} differs from the formula that was read from it. {detail} It must compute "
        "in torch alone, in the model's dtype and within its range, and keep no state."
    )

"""From a fitted model to a node for each of its outputs."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.deterministic import DeterministicModel, MatheronPathModel
from botorch.models.model import ModelList
from gpytorch.models import ExactGP
from torch import Tensor
from torch.nn import Module

from botorch_palm._conversion.converted import ConvertedModel, Prediction
from botorch_palm._conversion.latent import Latent, latent_of
from botorch_palm._conversion.lock import using_gpytorch
from botorch_palm._conversion.outputs import Output
from botorch_palm._conversion.paths import paths_of
from botorch_palm._conversion.posterior import PosteriorPrediction
from botorch_palm._conversion.probes import probe_points
from botorch_palm._conversion.process import Process
from botorch_palm._conversion.snapshot import snapshot
from botorch_palm._formula.node import as_node, column
from botorch_palm._formula.trace import trace
from botorch_palm._problem.space import Space


class Surrogate(ConvertedModel):
    """A BoTorch or GPyTorch model, converted from a private copy.

    Args:
        model: A BoTorch model or a GPyTorch `ExactGP`. It is left as it is.
        space: Where it will be searched, if that is known.
        with_variance: Whether any output's variance may be asked for.

    Attributes:
        model: The copy.
    """

    def __init__(
        self, model: Any, space: Space | None = None, with_variance: bool = False
    ) -> None:
        if not isinstance(model, Module):
            raise TypeError(
                "Expected a fitted model, a PosteriorMean or a KernelSum, but got "
                f"{type(model).__name__}."
            )
        self.dtype, self.device = precision_of(model)
        with using_gpytorch():
            self.model: Any = snapshot(model)
            children = [
                Process(child, space, with_variance) if isinstance(child, Latent) else child
                for child in _children(self.model)
            ]
            processes = [child for child in children if isinstance(child, Process)]
            self._is_finite = sum(p.is_finite for p in processes) == len(children)
            _check_copies(children)
            if processes:
                self.dtype = processes[0].dtype
            probes = probe_points(processes, space).to(self.device, self.dtype).double()
            for process in processes:
                process.check_tasks(probes)
            # A GP has its weights only once it has predicted.
            self.at_probes = self._first_prediction(probes, processes)
            self.outputs = []
            for child in children:
                self.outputs += (
                    child.outputs() if isinstance(child, Process) else self._traced(child)
                )
        if (count := self.at_probes.means.shape[1]) != len(self.outputs):
            raise UnsupportedError(
                f"This {type(model).__name__} is not supported: its posterior() gives "
                f"{count} outputs, but its parts have {len(self.outputs)}."
            )

    def predict(self, points: Tensor) -> Prediction:
        return PosteriorPrediction(self.model, points.to(self.dtype), self._is_finite)

    def refusal(self, kind: str, output: int, detail: str) -> UnsupportedError:
        return UnsupportedError(
            f"This {type(self.model).__name__} is not supported: the {kind} of output "
            f"{output} of its posterior() differs from what its kernel and prior give. "
            f"{detail} Does it override posterior(), or change its kernel's values in "
            "forward()? "
            "If the mean is still a sum of kernels, pass a KernelSum. Otherwise use "
            "optimize_acqf, which gives no proof."
        )

    def _first_prediction(self, probes: Tensor, processes: list[Process]) -> Prediction:
        try:
            return self.predict(probes)
        except RuntimeError as error:
            if len({process.dtype for process in processes}) < 2:
                raise
            raise UnsupportedError(
                f"This {type(self.model).__name__} cannot predict, as its models have the "
                f"dtypes {[p.dtype for p in processes]}. Fit them all in float64."
            ) from error

    def _traced(self, model: DeterministicModel) -> list[Output]:
        x = self.at_probes.points[:1].to(self.dtype)
        columns = [column(index) for index in range(x.shape[1])]
        nodes = trace(
            lambda x: model.posterior(x).mean, [(x, columns)], type(model).__name__
        )
        return [Output(node, lambda: as_node(0)) for node in nodes]


def precision_of(model: Any) -> tuple[torch.dtype, torch.device]:
    """Return the widest dtype of a model's numbers, and their device."""
    tensors: list[Tensor] = []
    if isinstance(model, Module):
        tensors = [*model.parameters()] or [*model.buffers()]
        tensors += [
            m.train_inputs[0]
            for m in model.modules()
            if isinstance(m, ExactGP) and m.train_inputs
        ]
    floats = [tensor for tensor in tensors if tensor.is_floating_point()]
    if not floats:
        return torch.float64, torch.device("cpu")
    widest = max(floats, key=Tensor.element_size)
    return widest.dtype, widest.device


def _check_copies(children: list[Any]) -> None:
    counts = [child.num_copies if isinstance(child, Process) else 1 for child in children]
    if len({*counts}) > 1:
        raise UnsupportedError(
            f"The models of this list predict at {counts} copies of a point, so BoTorch "
            "has no posterior for them. Give each GP the same InputPerturbation or "
            "AppendFeatures, and write a known formula in the objective or as a constraint."
        )


def _children(model: Any) -> Iterator[Latent | DeterministicModel]:
    if isinstance(model, ModelList):
        for child in model.models:
            yield from _children(child)
    elif type(model) is MatheronPathModel:
        yield from paths_of(model)
    else:
        yield model if isinstance(model, DeterministicModel) else latent_of(model)

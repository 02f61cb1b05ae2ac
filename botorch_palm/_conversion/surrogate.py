"""From a fitted model to a node for each of its outputs."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import Any

import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.exceptions import InputDataError, UnsupportedError
from botorch.models.deterministic import DeterministicModel
from botorch.models.model import ModelList
from gpytorch.models import ExactGP
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor
from torch.nn import Module

from botorch_palm._conversion.check import mismatch
from botorch_palm._conversion.latent import latent_of
from botorch_palm._conversion.lock import using_gpytorch
from botorch_palm._conversion.outputs import Output
from botorch_palm._conversion.probes import probe_points
from botorch_palm._conversion.process import Process
from botorch_palm._conversion.snapshot import snapshot
from botorch_palm._formula.node import as_node, column
from botorch_palm._formula.trace import trace
from botorch_palm._problem.expression import Expression
from botorch_palm._problem.space import Space


class Surrogate:
    """A private copy of a model, converted and checked against its own posterior.

    Args:
        model: A BoTorch model or a GPyTorch `ExactGP`. It is left as it is.
        space: Where it will be searched, if that is known.
        with_variance: Whether any output's variance may be asked for.

    Attributes:
        model: The copy.
        outputs: Each output's posterior, in the user's columns.
        probes: `n x d` points of the space, near the data and across it.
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
                child
                if isinstance(child, DeterministicModel)
                else Process(latent_of(child), space, with_variance)
                for child in _children(self.model)
            ]
            processes = [child for child in children if isinstance(child, Process)]
            self._is_all_gps = len(processes) == len(children)
            if processes:
                self.dtype = processes[0].dtype
            self.probes = (
                probe_points(processes, space).to(self.device, self.dtype).double()
            )
            for process in processes:
                process.check_tasks(self.probes)
            self._posterior = self._predict(self.probes)
            self.outputs: list[Output] = []
            for child in children:
                self.outputs += (
                    child.outputs() if isinstance(child, Process) else self._traced(child)
                )
            self._expressions = {
                ("mean", index): Expression(output.mean, self.device)
                for index, output in enumerate(self.outputs)
            }
            self._compare(self.probes, self._posterior, self._expressions)

    def check_variances(self) -> None:
        """Compare, now and in `verify`, the variances that have been asked for."""
        expressions = {
            ("variance", index): Expression(output.variance, self.device)
            for index, output in enumerate(self.outputs)
            if output.has_been_asked
        }
        if expressions:
            with using_gpytorch():
                self._compare(self.probes, self._posterior, expressions)
            self._expressions |= expressions

    def verify(self, points: Tensor) -> None:
        """Raise unless the model itself predicts what was converted, at `n x d` points."""
        with using_gpytorch():
            self._compare(points, self._predict(points), self._expressions)

    def _predict(self, points: Tensor) -> Any:
        """Return the outermost model's posterior.

        Each point is a batch of its own, as in an acquisition function. GPyTorch centres
        its distances on the queries, which then lose no digits.
        """
        x = points.to(self.dtype)[:, None]
        return (
            self.model.posterior(x) if hasattr(self.model, "posterior") else self.model(x)
        )

    def _traced(self, model: DeterministicModel) -> list[Output]:
        x = self.probes[:1].to(self.dtype)
        columns = [column(index) for index in range(x.shape[1])]
        nodes = trace(
            lambda x: model.posterior(x).mean, [(x, columns)], type(model).__name__
        )
        return [Output(node, lambda: as_node(0)) for node in nodes]

    def _compare(
        self, points: Tensor, posterior: Any, expressions: dict[tuple[str, int], Expression]
    ) -> None:
        # An ensemble's members lie along a middle axis. A variance may warn of its clamp.
        with warnings.catch_warnings(action="ignore", category=NumericalWarning):
            moments = {
                kind: getattr(posterior, kind) for kind in {kind for kind, _ in expressions}
            }
        for kind, values in moments.items():
            predicted = values.reshape(len(points), -1, values.shape[-1]).double().mean(1)
            own = {index: e for (which, index), e in expressions.items() if which == kind}
            self._compare_moment(kind, points, predicted, own)

    def _compare_moment(
        self,
        kind: str,
        points: Tensor,
        predicted: Tensor,
        expressions: dict[int, Expression],
    ) -> None:
        name = type(self.model).__name__
        if predicted.shape[1] != len(self.outputs):
            raise UnsupportedError(
                f"This {name} is not supported: its posterior() gives {predicted.shape[1]} "
                f"outputs, but its parts have {len(self.outputs)}."
            )
        # A known formula may be undefined in places, but a GP may not.
        if self._is_all_gps and not predicted.isfinite().all():
            point = points[~predicted.isfinite().all(-1)][0].tolist()
            raise InputDataError(
                f"The model's posterior {kind} is NaN or infinite at {point}. Check its "
                "training data and transforms, and fit it again."
            )
        for index, expression in expressions.items():
            found = mismatch(expression, points, predicted[:, index], self.dtype)
            if found is not None:
                raise UnsupportedError(
                    f"This {name} is not supported: the {kind} of output {index} of its "
                    f"posterior() differs from what its kernel and prior give. {found} "
                    "Does it override forward() or posterior(), as a deep kernel does? If "
                    "the mean is still a sum of kernels, pass a KernelSum. Otherwise use "
                    "optimize_acqf, which gives no proof."
                )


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


def read_weights(transform: Any, count: int) -> tuple[list[float], float]:
    """Return the weights and the offset of a posterior transform, or of none."""
    if transform is None:
        if count > 1:
            raise UnsupportedError(
                f"The model has {count} outputs. Say which combination to optimise with "
                "posterior_transform=ScalarizedPosteriorTransform(weights), or with "
                "objective."
            )
        return [1.0], 0.0
    if type(transform) is not ScalarizedPosteriorTransform:
        raise UnsupportedError(
            f"{type(transform).__name__} is not supported. Use a "
            "ScalarizedPosteriorTransform, or write it as an objective."
        )
    weights, offset = transform.weights, float(transform.offset)
    if len(weights) != count or not (weights + offset).isfinite().all():
        raise ValueError(
            f"posterior_transform needs {count} finite weights, one for each output, "
            f"and a finite offset, but has {weights.tolist()} and {offset}."
        )
    return weights.tolist(), offset


def _children(model: Any) -> Iterator[Any]:
    if isinstance(model, ModelList):
        for child in model.models:
            yield from _children(child)
    else:
        yield model

"""The first argument, on its space: a model, an acquisition function or a `KernelSum`."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction, FixedFeatureAcquisitionFunction
from botorch.exceptions import UnsupportedError
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from botorch_palm._arguments.space import read_space
from botorch_palm._conversion.check import mismatch
from botorch_palm._conversion.converted import Converted
from botorch_palm._conversion.lock import using_gpytorch
from botorch_palm._conversion.outputs import Output
from botorch_palm._conversion.probes import probe_points
from botorch_palm._conversion.snapshot import snapshot
from botorch_palm._conversion.surrogate import Surrogate, precision_of
from botorch_palm._formula.node import Node
from botorch_palm._formula.trace import trace
from botorch_palm._kernel_sum import KernelSum
from botorch_palm._numbers import as_decimals
from botorch_palm._problem.expression import Expression
from botorch_palm._problem.space import Space


class Subject:
    """The outputs as nodes, and the checks that tie all nodes to the user's own functions.

    Args:
        first: The first argument.
        bounds: The box.
        with_variance: Whether any output's variance may be asked for.
        region: The other keywords of `read_space`.

    Attributes:
        acquisition: The acquisition function, if one was given, out of its wrappers.
        space: The region, in all the model's columns.
        columns: Those of them that the caller sees: all, unless a wrapper fixes some.
        outputs: Each output's posterior.
    """

    def __init__(
        self, first: Any, bounds: Any, with_variance: bool = False, **region: Any
    ) -> None:
        first, wrappers = unwrapped(first)
        self.acquisition: Any = first if isinstance(first, AcquisitionFunction) else None
        model = getattr(first, "model", None) if self.acquisition is not None else first
        self.space = read_space(bounds, precision_of(model)[0], **region)
        self.columns = list(range(self.space.dim))
        for wrapper in wrappers:
            self.space, free = _widened(self.space, wrapper)
            self.columns = [free[index] for index in self.columns]

        self._checks: list[Callable[[Tensor], None]] = []
        if isinstance(model, KernelSum):
            mean = model._mean
            output = Output(Node(source=mean), _no_variance)
            model = Converted("KernelSum", mean.dim, output, mean.dtype, mean.device)
        self._source = (
            model
            if isinstance(model, Converted)
            else Surrogate(model, self.space, with_variance)
        )
        self.dtype, self.device = self._source.dtype, self._source.device
        if isinstance(self._source, Surrogate):
            self.outputs, self._probes = self._source.outputs, self._source.probes
            self._checks.append(self._source.verify)
            return
        known = self._source
        if known.dim != self.space.dim:
            raise ValueError(
                f"bounds has {self.space.dim} columns, but the {known.name} takes "
                f"{known.dim}. Give a 2 x {known.dim} box."
            )
        self.outputs = [known.output]
        self._probes = probe_points([], self.space).to(self.device)
        if (predict := known.predict) is not None:
            self.tie([known.output.mean], lambda x: predict(x, False), known.name)

    def check_variances(self) -> None:
        """Compare the variances that have been asked for with the model's own."""
        source = self._source
        if isinstance(source, Surrogate):
            source.check_variances()
        elif source.output.has_been_asked and (predict := source.predict) is not None:
            self.tie([source.output.variance], lambda x: predict(x, True), source.name)

    def acquisition_values(self, points: Tensor) -> Tensor:
        """Call a copy, since an acquisition function casts its model to the points."""
        assert isinstance(self._source, Surrogate)
        with (
            using_gpytorch(),
            warnings.catch_warnings(action="ignore", category=NumericalWarning),
        ):
            copy = snapshot(
                self.acquisition, {id(self.acquisition.model): self._source.model}
            )
            return copy(points.to(self.dtype)[:, None])

    def verify(self, candidate: Tensor) -> None:
        """Raise unless the model and each traced function agree with the proof there."""
        for check in self._checks:
            check(candidate)

    def traced(
        self,
        function: Callable[..., Tensor],
        arguments: Sequence[tuple[list[Node], tuple[int, ...]]],
        name: str,
    ) -> list[Node]:
        """Trace a function of tensors that hold these nodes in these shapes."""
        entries = [
            [Expression(node, self.device) for node in nodes] for nodes, _ in arguments
        ]

        def examples(points: Tensor) -> list[list[Tensor]]:
            """Return, for each point, the function's arguments."""
            tables = [
                torch.stack([e(points) for e in row], -1).to(self.dtype) for row in entries
            ]
            pairs = list(zip(tables, arguments, strict=True))
            return [
                [t[n].reshape(shape) for t, (_, shape) in pairs] for n in range(len(points))
            ]

        first = zip(examples(self._probes[:1])[0], arguments, strict=True)
        nodes = trace(function, [(example, nodes) for example, (nodes, _) in first], name)
        self.tie(
            nodes,
            lambda points: torch.stack([function(*x).flatten() for x in examples(points)]),
            name,
        )
        return nodes

    def tie(
        self,
        nodes: list[Node],
        real: Callable[[Tensor], Tensor],
        name: str,
        can_wait: bool = False,
    ) -> None:
        """Check, at the probes and the candidate, that `real` maps `n x d` points to nodes.

        The probes are checked now, so that a refusal comes at once. A formula that is known
        in advance `can_wait`, and one call of `real` then serves for all the points.
        """
        expressions = [Expression(node, self.device) for node in nodes]

        def check(points: Tensor) -> None:
            values = real(points).view(len(points), -1)
            coarsest = min(self.dtype, values.dtype, key=lambda dtype: dtype.itemsize)
            for expression, expected in zip(expressions, values.T, strict=True):
                if (found := mismatch(expression, points, expected, coarsest)) is not None:
                    raise UnsupportedError(
                        f"{name} differs from the formula that was read from it. {found} "
                        "It must compute in torch alone, in the model's dtype, and keep "
                        "no state."
                    )

        if can_wait:
            self._checks.append(lambda points: check(torch.cat([self._probes, points])))
        else:
            check(self._probes)
            self._checks.append(check)


def unwrapped(first: Any) -> tuple[Any, list[Any]]:
    """Return what lies inside any `FixedFeatureAcquisitionFunction`s, and those."""
    wrappers = []
    while type(first) is FixedFeatureAcquisitionFunction:
        wrappers.append(first)
        first = first.acq_func
    return first, wrappers


def _no_variance() -> Node:
    raise UnsupportedError("A KernelSum is a mean alone, with no variance. Pass the model.")


def _widened(space: Space, wrapper: Any) -> tuple[Space, list[int]]:
    """Add a wrapper's fixed columns; also return where the space's own ones go."""
    values = as_decimals(wrapper.values, "values").cpu()
    if values.numel() != values.shape[-1]:
        raise UnsupportedError(
            "FixedFeatureAcquisitionFunction has a batch of values, each with its own "
            "optimum. Give it one value for each column."
        )
    values, selector = values.reshape(-1), wrapper._selector
    if space.dim + len(values) != wrapper.d:
        raise ValueError(
            f"bounds has {space.dim} columns, but this FixedFeatureAcquisitionFunction "
            f"leaves {wrapper.d - len(values)} free. Leave its fixed columns out of "
            "bounds."
        )
    if sorted(selector) != list(range(wrapper.d)):
        raise ValueError(
            "The columns of FixedFeatureAcquisitionFunction must be from 0 to "
            f"{wrapper.d - 1}."
        )
    free = [selector.index(index) for index in range(space.dim)]
    return space.widened(free, torch.cat([space.box[0] * 0, values])[selector]), free

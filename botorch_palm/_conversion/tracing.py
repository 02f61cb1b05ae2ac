"""Tracing a part of a model: a prior mean, an input transform or a network."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

from botorch.exceptions import UnsupportedError
from torch import Tensor

from botorch_palm._conversion.members import pick_view
from botorch_palm._formula.node import Node
from botorch_palm._formula.tape import Run, Upstream
from botorch_palm._formula.trace import trace

_IF_TOO_LARGE = "Fit a model with a smaller network, or with fewer copies of a point."


def trace_part(
    function: Callable[[Tensor], Tensor],
    example: Tensor,
    inputs: Sequence[Node],
    name: str,
    member: int,
    event_dims: int,
    upstream: Upstream,
) -> list[Node]:
    """Return the nodes in the last `event_dims` axes of one member's result.

    Args:
        function: It may hold a batch of members.
        example: `batch x 1 x D`.
        inputs: The nodes of its `D` columns.
        name: What to call the function in an error message.
        member: The position in the batch.
        event_dims: How many of the result's axes belong to one member.
        upstream: How the `D` columns come from the user's.
    """
    count = example.numel() // len(inputs)
    is_raw = all(isinstance(node.source, int) for node in upstream.nodes)
    tiled = Upstream([*upstream.nodes] * count, partial(_tiled, upstream.run, count))
    try:
        return trace(
            lambda z: pick_view(function(z), member, event_dims),
            [(example, [*inputs] * count)],
            name,
            _IF_TOO_LARGE,
            None if is_raw else tiled,
        )
    except UnsupportedError as error:
        raise UnsupportedError(
            f"{error} Or use optimize_acqf, which gives no proof."
        ) from None


def _tiled(run: Run, count: int, columns: list[int], points: Tensor) -> Tensor:
    return run(columns, points).repeat(1, count)

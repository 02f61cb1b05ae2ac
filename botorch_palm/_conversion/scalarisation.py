"""Posterior transforms: weighted sums of outputs, and of a point's copies."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from botorch.acquisition.objective import (
    ExpectationPosteriorTransform,
    ScalarizedPosteriorTransform,
)
from botorch.exceptions import UnsupportedError

from botorch_palm._conversion.outputs import Output, averaged, combined


def scalarised(transform: Any, outputs: Sequence[Output]) -> Output:
    """Return the one output that an acquisition function sees."""
    if type(transform) is ExpectationPosteriorTransform:
        outputs, transform = expectations(transform, outputs), None
    return combined(outputs, *read_weights(transform, len(outputs)), clamps_sum=True)


def expectations(transform: Any, outputs: Sequence[Output]) -> list[Output]:
    """Return each output under an `ExpectationPosteriorTransform`."""
    copies = [output.copies or (output,) for output in outputs]
    if transform.n_w != len(copies[0]) or transform.weights.shape[1] not in (
        1,
        len(copies),
    ):
        raise ValueError(
            f"ExpectationPosteriorTransform has {tuple(transform.weights.shape)} weights, "
            f"but the model gives {len(copies[0])} copies of a point and {len(copies)} "
            "outputs."
        )
    return [*map(averaged, copies, transform.weights.T.expand(len(copies), -1).tolist())]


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
            "ScalarizedPosteriorTransform or an ExpectationPosteriorTransform, or write it "
            "as an objective."
        )
    weights, offset = transform.weights, float(transform.offset)
    if len(weights) != count or not (weights + offset).isfinite().all():
        raise ValueError(
            f"posterior_transform needs {count} finite weights, one for each output, "
            f"and a finite offset, but has {weights.tolist()} and {offset}."
        )
    return weights.tolist(), offset

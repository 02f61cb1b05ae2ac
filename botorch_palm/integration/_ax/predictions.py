"""Each metric's public prediction, as a formula of one of the model's outputs.

Ax predicts by undoing its transforms on the model's mean, last one first. Each such step
rises with the mean. Only `LogY` reads the variance too, as it gives a lognormal's mean.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from ax.adapter.transforms.bilog_y import BilogY
from ax.adapter.transforms.log_y import LogY
from ax.adapter.transforms.power_transform_y import PowerTransformY
from ax.adapter.transforms.stratified_standardize_y import StratifiedStandardizeY
from ax.core.observation import Observation, ObservationData, ObservationFeatures
from botorch.models.model import ModelList
from botorch.models.transforms.outcome import ChainedOutcomeTransform, Log, Standardize
from torch import Tensor

from botorch_palm._conversion.snapshot import snapshot
from botorch_palm.integration._allow_list import refusal
from botorch_palm.integration._ax.known import AFFINE_TRANSFORMS

# How far `PowerTransformY` keeps a mean from the end of its inverse's domain.
_POWER_MARGIN = 1e-3
# A mean so large that a transform's shift costs no digits of its scale.
_FAR = 2.0**40


@dataclass(frozen=True)
class Line:
    """The step `scale * y + shift`."""

    scale: float = 1.0
    shift: float = 0.0

    def __call__(self, y: Any) -> Any:
        return self.scale * y + self.shift


@dataclass(frozen=True)
class Prediction:
    """A function of one output that never falls.

    Attributes:
        output: The output's index.
        steps: What is applied to its mean, in order.
    """

    output: int
    steps: tuple[Callable[[Tensor], Tensor], ...] = ()

    def __call__(self, Y: Tensor) -> Tensor:
        """Return the predictions at `... x m` means."""
        return self._of(Y[..., self.output])

    @property
    def line(self) -> Line | None:
        """All the steps as one, if they only scale and shift."""
        line = Line()
        for step in self.steps:
            if not isinstance(step, Line):
                return None
            line = Line(step.scale * line.scale, step(line.shift))
        return line

    def threshold(self, weight: float, most: float) -> float:
        """Return the greatest `sign(weight) * output` with `weight * prediction <= most`.

        It is found by bisection, and is infinite if all outputs or none meet the limit.
        """

        def is_met(y: float) -> bool:
            output = torch.tensor(y if weight > 0 else -y, dtype=torch.float64)
            return weight * float(self._of(output)) <= most

        if is_met(math.inf) or not is_met(-math.inf):
            return math.inf if is_met(math.inf) else -math.inf
        low, high = -1.0, 1.0
        while is_met(high) or not is_met(low):
            low, high = 2 * low, 2 * high
        for _ in range(64):
            middle = (low + high) / 2
            low, high = (middle, high) if is_met(middle) else (low, middle)
        return low

    def _of(self, y: Tensor) -> Tensor:
        for step in self.steps:
            y = step(y)
        return y


def read_predictions(
    adapter: Any,
    metrics: Mapping[str, str],
    example: Mapping[str, Any],
    free: Collection[str],
) -> tuple[Any, dict[str, Prediction]]:
    """Return a model, and the prediction of each metric from its outputs.

    Args:
        adapter: The fitted adapter.
        metrics: The signature of each that is needed, by its name.
        example: A value of each parameter.
        free: The parameters that are searched.
    """
    stages, features = [], ObservationFeatures(dict(example))
    for transform in adapter.transforms.values():
        (features,) = transform.transform_observation_features([features.clone()])
        stages.append((transform, features))
        if type(transform) is StratifiedStandardizeY and transform.p_name in free:
            raise refusal(
                f"The transform by {transform.p_name!r}",
                transform,
                "Make that parameter a task, or hold it with fixed_parameters.",
            )

    count, predictions, exponents = len(adapter.outcomes), {}, {}
    for name, metric in metrics.items():
        index = adapter.outcomes.index(metric)
        prediction = Prediction(index)
        for transform, features in reversed(stages):
            if not _is_lognormal(transform, metric):
                steps = *prediction.steps, *_undo(transform, metric, features)
                prediction = Prediction(prediction.output, steps)
            elif line := prediction.line:
                exponents[index], prediction = line, Prediction(count + index)
            else:
                raise refusal(
                    f"The transform of {name!r}",
                    transform,
                    "Those after it may only scale and shift, which BilogY and "
                    "PowerTransformY do not. Leave them out, or set match_ci_width.",
                )
        predictions[name] = prediction

    model = adapter.botorch_model
    if exponents:
        # The model gets a second set of outputs. Those that nothing reads are kept near 1.
        lines = [exponents.get(index, Line(1 / _FAR)) for index in range(count)]
        model = ModelList(*_members(model), *_exponentials(model, lines))
    return model, predictions


def _is_lognormal(transform: Any, metric: str) -> bool:
    return (
        type(transform) is LogY
        and metric in transform.metric_signatures
        and not transform.config.get("match_ci_width", False)
    )


def _undo(transform: Any, metric: str, features: Any) -> list[Callable[[Tensor], Tensor]]:
    """Return the steps by which Ax undoes one transform of a metric's mean."""
    kind = type(transform)
    if kind in AFFINE_TRANSFORMS:
        # Relativize treats a mean of exactly zero apart.
        low, near, high = (
            _undone(transform, metric, features, y) for y in (-_FAR, 1, _FAR)
        )
        scale = (high - low) / (2 * _FAR)
        return [Line(scale, near - scale)]
    if kind is BilogY and metric in transform.metric_to_bound:
        bound = float(transform.metric_to_bound[metric])
        return [Line(1, -bound), partial(_unbend, 0, 0), Line(1, bound)]
    if kind is LogY and metric in transform.metric_signatures:
        return [torch.exp]
    if kind is PowerTransformY and metric in transform.metric_signatures:
        fitted = transform.power_transforms[metric]
        power, scaler = fitted.lambdas_.item(), fitted._scaler
        low, high = transform.inv_bounds[metric]
        steps: list[Callable[[Tensor], Tensor]] = []
        if math.isfinite(low):
            steps.append(partial(torch.clamp, min=low + _POWER_MARGIN))
        if math.isfinite(high):
            steps.append(partial(torch.clamp, max=high - _POWER_MARGIN))
        line = Line(scaler.scale_.item(), scaler.mean_.item())
        return [*steps, line, partial(_unbend, power, 2 - power)]
    return []


def _undone(transform: Any, metric: str, features: Any, mean: float) -> float:
    data = ObservationData([metric], np.array([mean], dtype=float), np.ones((1, 1)))
    (undone,) = transform.untransform_observations([Observation(features.clone(), data)])
    return float(undone.data.means[0])


def _unbend(above: float, below: float, y: Tensor) -> Tensor:
    """Invert `((1 + |x|)^p - 1) / p`, signed, with one power above zero and one below.

    At `p = 0` that is `log(1 + |x|)`. Yeo and Johnson's transform has the powers `λ` and
    `2 - λ`, and the bilog has zero twice.
    """

    def side(t: Tensor, power: float) -> Tensor:
        return torch.expm1(torch.log1p(power * t) / power if power else t)

    return side(y.relu(), above) - side((-y).relu(), below)


def _members(model: Any) -> list[Any]:
    return list(model.models) if isinstance(model, ModelList) else [model]


def _exponentials(model: Any, lines: list[Line]) -> Iterator[Any]:
    """Yield copies of a model's members, whose outputs are `exp(line(output))`."""
    for member in map(snapshot, _members(model)):
        own, lines = lines[: member.num_outputs], lines[member.num_outputs :]
        affine = Standardize(len(own)).to(member.train_targets).eval()
        affine.means = affine.means.new_tensor([[line.shift for line in own]])
        affine.stdvs = affine.means.new_tensor([[line.scale for line in own]])
        affine._stdvs_sq, affine._is_trained = affine.stdvs**2, torch.tensor(True)
        links = {"log": Log(), "affine": affine}
        if hasattr(member, "outcome_transform"):
            links["own"] = member.outcome_transform
        member.outcome_transform = ChainedOutcomeTransform(**links).eval()
        yield member

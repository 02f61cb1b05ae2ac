"""BoTorch's analytic acquisition functions, as nodes."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from botorch.acquisition import AcquisitionFunction, analytic
from botorch.acquisition.objective import ExpectationPosteriorTransform
from botorch.exceptions import UnsupportedError
from torch import Tensor

from botorch_palm._arguments.objective import Objectives
from botorch_palm._conversion.converted import ConvertedModel, Prediction
from botorch_palm._conversion.outputs import Output
from botorch_palm._conversion.posterior import predicting
from botorch_palm._conversion.scalarisation import scalarised
from botorch_palm._conversion.snapshot import snapshot
from botorch_palm._conversion.surrogate import Surrogate
from botorch_palm._formula.gaussian import LogCdf, LogImprovement, LogProbability
from botorch_palm._formula.node import Node, apply, as_node, maximum, minimum, total
from botorch_palm._judge.statement import Reading
from botorch_palm._problem.problem import Objective

# What BoTorch's acquisition functions raise a variance to.
_LEAST_VARIANCE = 1e-12
# The default `atol` and `rtol`: 0.1 % of a value, or that much of its logarithm.
_RELATIVE, _LOGARITHMIC = (1e-300, 1e-3), (1e-3, 0.0)
_COUNTERPARTS = {
    "ExpectedImprovement": "LogExpectedImprovement",
    "ProbabilityOfImprovement": "LogProbabilityOfImprovement",
    "UpperConfidenceBound": "UpperConfidenceBound",
    "LowerConfidenceBound": "UpperConfidenceBound",
    "PosteriorStandardDeviation": "PosteriorStandardDeviation",
}


class _Reader:
    """The pieces of which the functions are made."""

    def __init__(self, function: Any, model: ConvertedModel) -> None:
        self._function, self._outputs, self._dtype = function, model.outputs, model.dtype
        self.sign = 1 if self._function.maximize else -1
        if (index := getattr(self._function, "objective_index", None)) is not None:
            self.output = self._outputs[index]
        else:
            self.output = scalarised(self._function.posterior_transform, self._outputs)

    def numbers(self, name: str) -> Any:
        """The function casts its buffers to the points' dtype."""
        return getattr(self._function, name).to(self._dtype).tolist()

    def number(self, name: str) -> float:
        value = getattr(self._function, name).to(self._dtype)
        if value.numel() != 1 or not value.isfinite():
            raise UnsupportedError(
                f"{name} must be one finite number, but is {value.tolist()}."
            )
        return float(value)

    def mean(self) -> Node:
        return self.sign * self.output.mean

    def deviation(self) -> Node:
        return _deviation(self.output)

    def upper_bound(self) -> Node:
        if (beta := self.number("beta")) < 0:
            raise ValueError(f"beta must not be negative, but is {beta}.")
        # A whole number is not cast, so torch takes its root in the default dtype.
        own = self._function.beta
        root = beta**0.5 if own.is_floating_point() else float(own.sqrt())
        return self.mean() + root * self.deviation()

    def log_improvement(self) -> Node:
        return apply(LogImprovement(), self._gain(), self.deviation())

    def log_probability(self) -> Node:
        return apply(LogProbability(), self._gain(), self.deviation())

    def log_constrained(self) -> Node:
        limits = [
            *((limit, math.inf) for limit in self.numbers("con_lower")),
            *((-math.inf, limit) for limit in self.numbers("con_upper")),
            *self.numbers("con_both"),
        ]
        outputs = [
            self._outputs[index]
            for kind in ("lower", "upper", "both")
            for index in getattr(self._function, f"con_{kind}_inds").tolist()
        ]
        pairs = zip(outputs, limits, strict=True)
        return total(
            [self.log_improvement(), *(_log_between(o, *ends) for o, ends in pairs)]
        )

    def _gain(self) -> Node:
        return self.sign * (self.output.mean - self.number("best_f"))


def _deviation(output: Output) -> Node:
    if output.exponential is None and output.least_variance >= _LEAST_VARIANCE:
        return output.latent_deviation
    return maximum([output.variance, _LEAST_VARIANCE]) ** 0.5


def _log_between(output: Output, lower: float, upper: float) -> Node:
    """Write `Φ(near) - Φ(far)` from the nearer limit's side, where it keeps its digits."""
    rooms = [output.mean - lower] if lower > -math.inf else []
    rooms += [upper - output.mean] if upper < math.inf else []
    if not rooms:
        return as_node(0)
    room, sigma = minimum(rooms), _deviation(output)
    inside = apply(LogProbability(), room, sigma)
    if len(rooms) == 1:
        return inside
    near, far = (apply(LogCdf(), end / sigma) for end in (room, room - (upper - lower)))
    return inside + (1 - (far - near).exp()).log()


# Each function's node, and its default tolerances unless it is in the outcome's units.
_FUNCTIONS: dict[type, tuple[Callable[[_Reader], Node], tuple[float, float] | None]] = {
    analytic.PosteriorMean: (_Reader.mean, None),
    analytic.UpperConfidenceBound: (_Reader.upper_bound, None),
    analytic.PosteriorStandardDeviation: (lambda r: r.sign * r.deviation(), None),
    analytic.ExpectedImprovement: (lambda r: r.log_improvement().exp(), _RELATIVE),
    analytic.LogExpectedImprovement: (_Reader.log_improvement, _LOGARITHMIC),
    analytic.ProbabilityOfImprovement: (lambda r: r.log_probability().exp(), _RELATIVE),
    analytic.LogProbabilityOfImprovement: (_Reader.log_probability, _LOGARITHMIC),
    analytic.LogConstrainedExpectedImprovement: (_Reader.log_constrained, _LOGARITHMIC),
}


def check_acquisition(function: Any, q: Any) -> None:
    """Refuse a function that cannot be proved, before its model is read."""
    name = type(function).__name__
    if not isinstance(function, AcquisitionFunction):
        raise TypeError(f"acq_function must be an acquisition function, not a {name}.")
    if type(function) in _FUNCTIONS:
        return
    found = [other for part, other in _COUNTERPARTS.items() if name.endswith(part)]
    if found and name.startswith("q") and getattr(function, "_constraints", None):
        found = ["LogConstrainedExpectedImprovement"]
    names = ", ".join(kind.__name__ for kind in _FUNCTIONS)
    advice = f"Its analytic counterpart is {found[0]}" if found else f"These can: {names}"
    if name.endswith("SimpleRegret"):
        advice = (
            "Its analytic counterpart is PosteriorMean with the same posterior_transform. "
            "With an objective, pass that and the model to optimize_posterior_mean_global, "
            "which optimises the objective of the mean"
        )
    raise UnsupportedError(
        f"{name} cannot be bounded{'' if q == 1 else f', and neither can q={q}'}. "
        f"{advice}. For a batch, prove one point at a time and condition the model on "
        "each."
    )


def _check_outputs(function: Any, outputs: list[Output]) -> None:
    """Refuse a function that BoTorch itself cannot evaluate on this model."""
    name, transform = type(function).__name__, function.posterior_transform
    if any(output.is_median for output in outputs):
        raise UnsupportedError(
            f"{name} needs a mean, which a model under Power or Bilog does not have. "
            "For the best median, pass the model to optimize_posterior_mean_global."
        )
    if outputs[0].copies and type(transform) is not ExpectationPosteriorTransform:
        raise UnsupportedError(
            f"The model makes {len(outputs[0].copies)} copies of a point, and {name} needs "
            "one value. Give it an ExpectationPosteriorTransform, or pass the model to "
            "optimize_posterior_mean_global."
        )


def read_acquisition(
    function: Any, model: ConvertedModel, columns: list[int]
) -> Objectives:
    """Read the objective of `optimize_acqf_global`."""
    assert isinstance(model, Surrogate)
    _check_outputs(function, model.outputs)
    build, tolerances = _FUNCTIONS[type(function)]
    reader = _Reader(function, model)
    node = build(reader)

    def evaluate(at: Prediction) -> Tensor:
        """Call a copy, since an acquisition function casts its model to the points."""
        with predicting():
            copy = snapshot(function, {id(function.model): model.model})
            return copy(at.points.to(model.dtype)[:, None])

    reference = reader.output.mean if tolerances is None else as_node(1)
    reading = Reading(type(function).__name__, [node], evaluate)
    return (Objective(node, True, reference, tolerances),), reading

"""One output's posterior, as nodes: outcome transforms around a Gaussian."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

from botorch.exceptions import UnsupportedError
from botorch.models.transforms import outcome

from botorch_palm._conversion.members import pick
from botorch_palm._conversion.priors import _stratum, plus_switch
from botorch_palm._conversion.variances import refusal
from botorch_palm._conversion.view import View
from botorch_palm._formula.node import Node, as_node, maximum, weighted_sum
from botorch_palm._problem.mean import Component, Mean, Switch


@dataclass(frozen=True, eq=False)
class Output:
    """A Gaussian `g`, or `shift + scale * exp(g)`.

    Attributes:
        center: The mean of `g`.
        read_variance: Returns the variance of `g`, or refuses. It is called only if needed.
        least_variance: What GPyTorch raises a variance to.
        exponential: The scale and the shift, if there is an exponential.
        family: Outputs of the same family, other than `None`, are correlated.
    """

    center: Node
    read_variance: Callable[[], Node]
    least_variance: float = 0.0
    exponential: tuple[float, float] | None = None
    family: object = None

    @cached_property
    def latent_variance(self) -> Node:
        return self.read_variance()

    @property
    def has_been_asked(self) -> bool:
        return "latent_variance" in vars(self)

    @cached_property
    def _clamped(self) -> Node:
        return maximum([self.latent_variance, self.least_variance])

    @cached_property
    def mean(self) -> Node:
        if self.exponential is None:
            return self.center
        return self._outer(self.center + self._clamped / 2)

    @cached_property
    def variance(self) -> Node:
        if self.exponential is None:
            return self._clamped
        square = (2 * self.center + self._clamped).exp() * self.exponential[0] ** 2
        return maximum([self._clamped.exp() - 1, 0]) * square

    def quantile(self, score: float) -> Node:
        """Return the value that lies `score` standard deviations up in `g`."""
        return self._outer(self.center + score * self.latent_deviation)

    @cached_property
    def latent_deviation(self) -> Node:
        return self._clamped**0.5

    def _outer(self, inner: Node) -> Node:
        if self.exponential is None:
            return inner
        return self.exponential[0] * inner.exp() + self.exponential[1]


def combined(
    outputs: Sequence[Output],
    weights: Sequence[float],
    shift: float = 0.0,
    clamps_sum: bool = False,
) -> Output:
    """Return a weighted sum. Only its mean is known unless the outputs are independent.

    Each output's variance is clamped as in `posterior()`, so the result does not depend on
    the weights' scale. With `clamps_sum` only the sum's is, as under a posterior transform.
    """
    used = [(output, w) for output, w in zip(outputs, weights, strict=True) if w]
    if len(used) == 1 and used[0][0].exponential is not None:
        ((output, weight),) = used
        scale, offset = output.exponential or (1, 0)
        result = replace(output, exponential=(weight * scale, weight * offset + shift))
        return replace(result, read_variance=lambda: output.latent_variance)

    clamps_each = len(used) > 1 and not clamps_sum

    def read_variance() -> Node:
        families = [output.family for output, _ in used if output.family is not None]
        if len({*families}) < len(families):
            raise refusal("a sum of correlated tasks")
        if any(output.exponential for output, _ in used):
            raise refusal("a sum with a Log outcome in it")
        variances = [o._clamped if clamps_each else o.latent_variance for o, _ in used]
        return weighted_sum(variances, [w * w for _, w in used])

    center = weighted_sum(
        [*(output.mean for output, _ in used), shift], [*(w for _, w in used), 1]
    )
    least = [o.least_variance * (1 if clamps_sum else w * w) for o, w in used]
    return Output(center, read_variance, max(least, default=0.0))


def links(transform: Any) -> Iterator[Any]:
    """Yield the outcome transforms in the order in which they are undone."""
    if type(transform) is outcome.ChainedOutcomeTransform:
        for link in reversed(transform.values()):
            yield from links(link)
    elif transform is not None:
        yield transform


def is_logarithm(link: Any) -> bool:
    return type(link) is outcome.Log and link._outputs is None


def untransformed(
    mean: Mean, transform: Any, view: View
) -> tuple[Mean, Node, tuple[float, float] | None]:
    """Undo an outcome transform.

    Returns:
        The Gaussian's mean, the factor in its standard deviation, and `Output.exponential`.
    """
    factor, exponential = as_node(1), None
    for link in links(transform):
        if type(link) is outcome.Standardize and link._outputs is None:
            stdv, shift = (float(pick(t, view.member, 0)) for t in (link.stdvs, link.means))
            if exponential is None:
                mean, factor = mean.rescaled(stdv, shift), factor * stdv
            else:
                exponential = stdv * exponential[0], stdv * exponential[1] + shift
        elif is_logarithm(link) and exponential is None:
            exponential = 1.0, 0.0
        elif type(link) is outcome.StratifiedStandardize and not (
            mean.ramps or exponential
        ):
            mean, stdvs = _unstratified(mean, link, view)
            factor = factor * Node(source=stdvs)
        else:
            raise UnsupportedError(
                f"The outcome transform {type(link).__name__} is not supported here. Use "
                "Standardize and Log, or transform the targets yourself and undo that in "
                "an objective."
            )
    return mean, factor, exponential


def _unstratified(mean: Mean, link: Any, view: View) -> tuple[Mean, Mean]:
    """Return the mean, and each stratum's standard deviation as a function."""
    if view.tasks is not None and view.tasks.implied is not None:
        raise UnsupportedError(
            "StratifiedStandardize reads its stratum from the wrong column if the task is "
            "left out. Give bounds the task column, and fix it with fixed_features."
        )
    columns = view.columns_of([link._stratification_idx])
    shifts, stdvs = (
        Switch(type(link).__name__, columns, partial(_stratum, link, view, which))
        for which in (0, 1)
    )
    components = [*mean.components, Component(view.own_centers.new_tensor([mean.offset]))]
    scaled = tuple(replace(t, switches=(*t.switches, stdvs)) for t in components)
    mean = replace(
        mean, offset=0.0, components=scaled, scale=mean.scale * float(link.stdvs.min())
    )
    return plus_switch(mean, shifts, view), plus_switch(
        replace(mean, components=()), stdvs, view
    )

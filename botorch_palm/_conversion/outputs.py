"""One output's posterior, as nodes: outcome transforms around a Gaussian."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NoReturn

from botorch.exceptions import UnsupportedError
from botorch.models.transforms import outcome

from botorch_palm._conversion.members import pick
from botorch_palm._conversion.priors import _stratum, plus_switch
from botorch_palm._conversion.variances import refusal
from botorch_palm._conversion.view import View
from botorch_palm._formula.node import Node, as_node, maximum, weighted_sum
from botorch_palm._problem.mean import Component, Mean, Switch, combine


@dataclass(frozen=True, eq=False)
class Output:
    """A Gaussian `g`, or `shift + scale * exp(g)`.

    Attributes:
        center: The mean of `g`.
        read_variance: Returns the variance of `g`, or refuses. It is called only if needed.
        least_variance: What GPyTorch raises a variance to.
        exponential: The scale and the shift, if there is an exponential.
        family: Outputs of the same family, other than `None`, are correlated.
        copies: If the model makes copies of a point, their outputs, of which this is the
            average.
        is_median: Whether `center` is a median, which stands in for an unknown mean.
    """

    center: Node
    read_variance: Callable[[], Node]
    least_variance: float = 0.0
    exponential: tuple[float, float] | None = None
    family: object = None
    copies: tuple[Output, ...] = ()
    is_median: bool = False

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


def averaged(copies: Sequence[Output], shares: Sequence[float] | None = None) -> Output:
    """Return the average of the outputs at a point's copies, whose shares add up to 1."""
    if len(copies) == 1:
        return copies[0]
    center = average([copy.mean for copy in copies], shares)
    return Output(
        center,
        partial(refuse_variance, "an average over the copies of a point"),
        copies=tuple(copies),
        is_median=copies[0].is_median,
    )


def average(nodes: Sequence[Node], shares: Sequence[float] | None = None) -> Node:
    """Average nodes of one scale. If all of them are means, so is the result."""
    shares = shares or [1 / len(nodes)] * len(nodes)
    means = [node.source for node in nodes]
    if not all(isinstance(mean, Mean) for mean in means):
        return weighted_sum(nodes, shares)
    return Node(source=replace(combine(means, shares), scale=means[0].scale))


def refuse_variance(what: str) -> NoReturn:
    raise refusal(what)


def undo_affine(mean: Mean, transform: Any, view: View) -> tuple[Mean, Node, list[Any]]:
    """Undo outcome transforms for as long as they are affine.

    Returns:
        The Gaussian's mean, the factor in its standard deviation, and the other transforms.
    """
    factor, left = as_node(1), list(links(transform))
    while left:
        if _is_standardize(left[0]):
            stdv, shift = _moments(left[0], view)
            mean, factor = mean.rescaled(stdv, shift), factor * stdv
        elif type(left[0]) is outcome.StratifiedStandardize and not (
            mean.ramps or mean.waves
        ):
            mean, stdvs = _unstratified(mean, left[0], view)
            factor = factor * Node(source=stdvs)
        else:
            break
        left.pop(0)
    return mean, factor, left


def undo_rest(gaussian: Output, left: list[Any], view: View, is_sample: bool) -> Output:
    """Undo the transforms that `undo_affine` left.

    Under one `Log` the mean is known. Under `Power` and `Bilog` it is not, but a monotone
    map carries the median over, as it does a sample.
    """
    if not left:
        return gaussian
    if not is_sample and is_logarithm(left[0]) and all(map(_is_standardize, left[1:])):
        scale, offset = 1.0, 0.0
        for stdv, shift in (_moments(link, view) for link in left[1:]):
            scale, offset = stdv * scale, stdv * offset + shift
        return replace(gaussian, exponential=(scale, offset))
    center = gaussian.center
    for link in left:
        center = _undone(center, link, view)
    if is_sample:
        return replace(gaussian, center=center)
    for link in filter(has_no_mean, left):
        what = f"a model under {type(link).__name__}"
        return Output(center, partial(refuse_variance, what), is_median=True)
    raise _unsupported(left[-1])


def has_no_mean(link: Any) -> bool:
    return type(link) in (outcome.Power, outcome.Bilog)


def _undone(value: Node, link: Any, view: View) -> Node:
    if _is_standardize(link):
        stdv, shift = _moments(link, view)
        return stdv * value + shift
    if is_logarithm(link):
        return value.exp()
    if not has_no_mean(link) or link._outputs is not None:
        raise _unsupported(link)
    if type(link) is outcome.Power:
        return value ** (1 / float(link.power))
    return maximum([value, 0]).exp() - maximum([-value, 0]).exp()


def _is_standardize(link: Any) -> bool:
    return type(link) is outcome.Standardize and link._outputs is None


def _moments(link: Any, view: View) -> tuple[float, float]:
    return float(pick(link.stdvs, view.member, 0)), float(pick(link.means, view.member, 0))


def _unsupported(link: Any) -> UnsupportedError:
    return UnsupportedError(
        f"The outcome transform {type(link).__name__} is not supported here. Use "
        "Standardize, Log, Power and Bilog on all outputs, or transform the targets "
        "yourself and undo that in an objective."
    )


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

"""What input transforms do to each column."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import isnan
from typing import Any

from botorch.exceptions import UnsupportedError
from botorch.models.transforms import input as transforms
from torch import Tensor

from botorch_palm._conversion.members import pick
from botorch_palm._conversion.tracing import trace_part
from botorch_palm._formula.branches import Where
from botorch_palm._formula.curves import needs_sign
from botorch_palm._formula.node import (
    Node,
    affine_forms,
    column,
    rebuilt,
    rewrite,
    sources,
    substitute_all,
)
from botorch_palm._formula.tape import Run, Upstream
from botorch_palm._problem.warping import (
    Affine,
    Kumaraswamy,
    Logarithm,
    Reversed,
    Step,
    Warping,
)

_MONOTONE = (
    transforms.AffineInputTransform,
    transforms.Normalize,
    transforms.InputStandardize,
    transforms.Log10,
    transforms.Warp,
)
_DISCRETE = (
    transforms.Round,
    transforms.OneHotToNumeric,
    transforms.NumericToCategoricalEncoding,
)
# The most inputs that a traced transform may give a kernel, unless it is given as many.
MAX_FEATURES = 100


@dataclass(frozen=True)
class Monotone:
    """A kernel input that is `affine(warping(x[column]))`."""

    column: int
    warping: Warping = field(default_factory=Warping)
    affine: Affine = field(default_factory=Affine)

    @property
    def columns(self) -> tuple[int, ...]:
        return (self.column,)

    @cached_property
    def node(self) -> Node:
        return Warping((*self.warping.steps, self.affine)).of(column(self.column))

    def then(self, step: Step) -> Monotone:
        if isinstance(step, Affine):
            return replace(self, affine=self.affine.then(step))
        before = () if self.affine == Affine() else (self.affine,)
        return Monotone(self.column, Warping((*self.warping.steps, *before, step)))


@dataclass(frozen=True)
class Opaque:
    """A kernel input that is known only by running the transforms, like a rounding."""

    columns: tuple[int, ...]
    name: str

    def then(self, step: Step) -> Opaque:
        return self


@dataclass(frozen=True)
class Traced:
    """A kernel input that is any other formula of the columns, or a constant."""

    node: Node

    @cached_property
    def columns(self) -> tuple[int, ...]:
        return tuple(sorted(sources(self.node)))

    def then(self, step: Step) -> Traced:
        return Traced(Warping((step,)).of(self.node))


Feature = Monotone | Opaque | Traced


def chain(transform: Any) -> Iterator[Any]:
    """Yield the transforms in the order in which they apply."""
    if type(transform) is transforms.ChainedInputTransform:
        for child in transform.values():
            yield from chain(child)
    elif transform is not None:
        yield transform


def is_traced(link: Any) -> bool:
    return type(link) not in (*_MONOTONE, *_DISCRETE, transforms.FilterFeatures)


def transformed(
    features: list[Feature],
    transform: Any,
    member: int,
    like: Tensor,
    after: Callable[[list[Any], int], Run],
) -> list[list[Feature]]:
    """Follow a query's columns through an input transform, to those of each of its copies.

    There is one copy, unless the transform is one to many. `like` has the model's dtype.
    `after` gives what computes the features behind the first few links, in one copy.
    """
    links = [link for link in chain(transform) if link.transform_on_eval]
    copies = [features]
    for count, link in enumerate(links):
        if is_traced(link):
            copies = [
                new
                for copy, old in enumerate(copies)
                for new in _follow_traced(
                    old, link, member, like, after(links[:count], copy)
                )
            ]
        else:
            copies = [_follow(old, link, member) for old in copies]
    return copies


def _follow(features: list[Feature], link: Any, member: int) -> list[Feature]:
    kind = type(link)
    if kind is transforms.FilterFeatures:
        return [features[index] for index in link.feature_indices.tolist()]
    if kind in _MONOTONE:
        features = list(features)
        indices = getattr(link, "indices", None)
        indices = range(len(features)) if indices is None else indices.tolist()
        for index, steps in zip(indices, _steps(link, member, len(indices)), strict=True):
            for step in map(_reverse, steps[::-1]) if link.reverse else steps:
                features[index] = features[index].then(step)
        return features
    return _follow_discrete(features, link)


def _follow_traced(
    features: list[Feature], link: Any, member: int, like: Tensor, run: Run
) -> list[list[Feature]]:
    """Trace a transform, with a leaf in the place of each feature that is no raw column."""
    name = getattr(link, "name", f"The input transform {type(link).__name__}")
    leaves = [
        f.node if isinstance(f, Monotone) and f == Monotone(f.column) else Node(source=f)
        for f in features
    ]
    example = like.new_full((1, len(features)), 0.5)
    count = link(example.clone()).shape[-1]
    if count > max(MAX_FEATURES, len(features)):
        raise UnsupportedError(
            f"{name} gives {count:,} features, and the limit is {MAX_FEATURES}. Fit a "
            "model with fewer, or use optimize_acqf, which gives no proof."
        )
    before = upstream_of(features, leaves, run)
    nodes = rewrite(trace_part(link, example, leaves, name, member, 2, before), _past_edge)
    formulas = substitute_all(nodes, lambda leaf: getattr(leaf.source, "node", None))
    new = [*map(_feature, nodes, formulas)]
    return [_apart(new[start : start + count]) for start in range(0, len(new), count)]


def _past_edge(_: Node, node: Node) -> Node:
    """Extend a domain, since rounding may give `sqrt(1 - z)` a value just past a face.

    That loses no point, and the judge lets none pass at which the model has no value.
    """
    if node.rule == Where() and node.args[2].is_constant and isnan(node.args[2].source):
        return node.args[1]
    if needs_sign(node.rule) and not isinstance(node.args[0].source, int):
        return rebuilt(node, [node.args[0].clamp(min=0)])
    return node


def upstream_of(features: Sequence[Feature], leaves: Sequence[Node], run: Run) -> Upstream:
    """Return the features' formulas. An opaque one has none, so its leaf stays."""
    pairs = zip(features, leaves, strict=True)
    return Upstream([leaf if isinstance(f, Opaque) else f.node for f, leaf in pairs], run)


def _feature(node: Node, formula: Node) -> Feature:
    """Return the simplest kind of feature that a traced node is, or else its `formula`."""
    read = [Monotone(s) if isinstance(s, int) else s for s in sources(node)]
    if len(read) == 1 and (form := affine_forms(node).get(node)):
        shift, slope = form.get(None, 0), sum(c for leaf, c in form.items() if leaf)
        if slope:
            return read[0].then(Affine(float(-shift / slope), float(1 / slope)))
    for opaque in (feature for feature in read if isinstance(feature, Opaque)):
        return Opaque(tuple(sorted({c for f in read for c in f.columns})), opaque.name)
    return Traced(formula)


def _apart(features: list[Feature]) -> list[Feature]:
    """Leave each column one monotone feature, since a factor sees a column only once."""
    seen = set()
    for index, feature in enumerate(features):
        if isinstance(feature, Monotone):
            features[index] = Traced(feature.node) if feature.column in seen else feature
            seen.add(feature.column)
    return features


def _steps(link: Any, member: int, count: int) -> list[tuple[Step, ...]]:
    """Return what the transform does to each of its `count` columns."""

    def values(name: str) -> list[float]:
        return pick(getattr(link, name), member, 1).expand(count).tolist()

    if type(link) is transforms.Log10:
        return [(Logarithm(),)] * count
    if type(link) is transforms.Warp:
        shapes = zip(values("concentration1"), values("concentration0"), strict=True)
        scalings = _steps(link._normalize, member, count)
        return [
            (*scaling, Kumaraswamy(inner, outer, link._eps))
            for scaling, (inner, outer) in zip(scalings, shapes, strict=True)
        ]
    return [(step,) for step in map(Affine, values("offset"), values("coefficient"))]


def _reverse(step: Step) -> Step:
    if isinstance(step, Affine):
        return Affine(-step.offset / step.coefficient, 1 / step.coefficient)
    return Reversed(step)


def _follow_discrete(features: list[Feature], link: Any) -> list[Feature]:
    kind = type(link)

    def opaque(start: int, count: int = 1) -> Opaque:
        columns = {c for f in features[start : start + count] for c in f.columns}
        return Opaque(tuple(sorted(columns)), kind.__name__)

    if kind is transforms.Round:
        result = dict(enumerate(features))
        result |= {index: opaque(index) for index in link.integer_indices.tolist()}
        for start, count in link.categorical_features.items():
            result |= dict.fromkeys(range(start, start + count), opaque(start, count))
    elif kind is transforms.OneHotToNumeric and not link.categorical_features:
        return features
    else:
        # The encoders list their columns in the order of a set, so follow their own lists.
        moves = zip(link.new_numerical_idx, link.numerical_idx, strict=True)
        result = {new: features[old] for new, old in moves}
        for n, (index, count) in enumerate(link.categorical_features.items()):
            if kind is transforms.OneHotToNumeric:
                result[link.ordinal_idx[n]] = opaque(index, count)
            else:
                result |= dict.fromkeys(link.encoded_idx[n], opaque(index))
    return [result[index] for index in range(len(result))]

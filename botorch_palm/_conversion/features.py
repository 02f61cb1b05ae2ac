"""What input transforms do to each column."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from botorch.exceptions import UnsupportedError
from botorch.models.transforms import input as transforms

from botorch_palm._conversion.members import pick
from botorch_palm._problem.warping import (
    Affine,
    Kumaraswamy,
    Logarithm,
    Reversed,
    Step,
    Warping,
)

_AFFINE = (
    transforms.AffineInputTransform,
    transforms.Normalize,
    transforms.InputStandardize,
)


@dataclass(frozen=True)
class Monotone:
    """A kernel input that is `affine(warping(x[column]))`."""

    column: int
    warping: Warping = field(default_factory=Warping)
    affine: Affine = field(default_factory=Affine)

    @property
    def columns(self) -> tuple[int, ...]:
        return (self.column,)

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


Feature = Monotone | Opaque


def chain(transform: Any) -> Iterator[Any]:
    """Yield the transforms in the order in which they apply."""
    if type(transform) is transforms.ChainedInputTransform:
        for child in transform.values():
            yield from chain(child)
    elif transform is not None:
        yield transform


def transformed(features: list[Feature], transform: Any, member: int) -> list[Feature]:
    """Follow the columns of a query through an input transform."""
    for link in chain(transform):
        if link.transform_on_eval:
            features = _follow(features, link, member)
    return features


def _follow(features: list[Feature], link: Any, member: int) -> list[Feature]:
    kind = type(link)
    if kind is transforms.FilterFeatures:
        return [features[index] for index in link.feature_indices.tolist()]
    if kind in _AFFINE or kind in (transforms.Log10, transforms.Warp):
        features = list(features)
        indices = getattr(link, "indices", None)
        indices = range(len(features)) if indices is None else indices.tolist()
        for index, steps in zip(indices, _steps(link, member, len(indices)), strict=True):
            for step in map(_reverse, steps[::-1]) if link.reverse else steps:
                features[index] = features[index].then(step)
        return features
    return _follow_discrete(features, link)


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
    elif kind in (transforms.OneHotToNumeric, transforms.NumericToCategoricalEncoding):
        # The encoders list their columns in the order of a set, so follow their own lists.
        moves = zip(link.new_numerical_idx, link.numerical_idx, strict=True)
        result = {new: features[old] for new, old in moves}
        for n, (index, count) in enumerate(link.categorical_features.items()):
            if kind is transforms.OneHotToNumeric:
                result[link.ordinal_idx[n]] = opaque(index, count)
            else:
                result |= dict.fromkeys(link.encoded_idx[n], opaque(index))
    else:
        raise UnsupportedError(
            f"The input transform {kind.__name__} is not supported, because it does not "
            "map boxes to boxes. Fit a model without it, or use optimize_acqf, which "
            "gives no proof."
        )
    return [result[index] for index in range(len(result))]

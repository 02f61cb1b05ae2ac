"""A kernel as a sum of products, and from those to a mean. It serves any library."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import product
from typing import NamedTuple

import torch
from botorch.exceptions import UnsupportedError
from torch import Tensor

from botorch_palm._conversion.features import Monotone, Opaque, Traced
from botorch_palm._conversion.members import pick
from botorch_palm._conversion.priors import input_node, with_slopes
from botorch_palm._conversion.view import View
from botorch_palm._formula.curves import Wave
from botorch_palm._formula.node import Node, apply, total
from botorch_palm._problem.factor import Factor
from botorch_palm._problem.features import Features
from botorch_palm._problem.mean import Component, Mean, Switch, merged
from botorch_palm._problem.profiles import RBF, Profile

MAX_PRODUCTS = 2000


class Coordinate(NamedTuple):
    """The cosine or the sine of `rate * z[input]`: its place on a circle."""

    input: int
    rate: float
    is_cosine: bool


Input = int | Coordinate
# For each monomial in the kernel's inputs, the components that it multiplies.
Expansion = dict[tuple[int, ...], list[Component]]


@dataclass(frozen=True)
class Stationary:
    """A profile, and the inverse squared lengthscale of each kernel input it sees."""

    profile: Profile
    precisions: dict[Input, float]

    @classmethod
    def periodic(cls, axes: Iterable[tuple[int, float, float]]) -> Stationary:
        """Return `exp(-2 Σ precision sin²(π Δ / period))`.

        Each axis is an input, its period and its precision.
        A chord of the unit circle has the length `2 sin(π Δ / period)`, so that is an RBF
        kernel of the points on it.
        """
        pairs = [
            (Coordinate(index, math.tau / period, is_cosine), precision)
            for index, period, precision in axes
            for is_cosine in (True, False)
        ]
        return cls(RBF, summed(pairs))


@dataclass(frozen=True)
class Product:
    """`scale`, times kernels, switches, and `z[j] * z'[j]` for each `j` of `monomial`."""

    scale: float = 1.0
    stationary: tuple[Stationary, ...] = ()
    switches: tuple[Switch, ...] = ()
    monomial: tuple[int, ...] = ()

    def __mul__(self, other: Product) -> Product:
        return Product(
            self.scale * other.scale,
            self.stationary + other.stationary,
            self.switches + other.switches,
            tuple(sorted(self.monomial + other.monomial)),
        )


def summed(pairs: Iterable[tuple[Input, float]]) -> dict[Input, float]:
    totals: dict[Input, float] = {}
    for index, precision in pairs:
        totals[index] = totals.get(index, 0.0) + precision
    return totals


def multiplied(sums: Sequence[list[Product]], name: str) -> list[Product]:
    """Multiply out a product of sums, and gather the multiples of each bare monomial."""
    result = [Product()]
    for terms in sums:
        bare: dict[tuple[int, ...], float] = defaultdict(float)
        pieces, result = [a * b for a, b in product(result, terms)], []
        for piece in pieces:
            if piece.stationary or piece.switches:
                result.append(piece)
            else:
                bare[piece.monomial] += piece.scale
        result += [Product(scale, monomial=monomial) for monomial, scale in bare.items()]
        if len(result) > MAX_PRODUCTS:
            raise UnsupportedError(
                f"{name} is not supported: it expands to over {MAX_PRODUCTS:,} terms. Give "
                "it a lower power or fewer inputs."
            )
    return result


def expansion_of(products: Iterable[Product], view: View) -> Expansion:
    """Move a kernel into the user's columns. Each component's weights are one number."""
    expansion: Expansion = {(): []}
    for piece in products:
        expansion.setdefault(piece.monomial, []).append(_component(piece, view))
    return expansion


def weighted(expansion: Expansion, weights: Tensor, view: View) -> tuple[Mean, Node]:
    """Return `kernel(x, centers) @ weights`, as the sum of a mean and a formula."""
    mean, terms = view.blank, []
    for monomial, components in expansion.items():
        own = weights
        if monomial:
            own = weights * view.indexed(view.own_centers)[:, list(monomial)].prod(-1)
        parts = merged([replace(t, weights=t.weights * own) for t in components])
        multiplier = replace(view.blank, components=parts)
        if not monomial:
            mean = replace(mean, components=parts)
        elif multiplier.is_constant and _is_ramp(monomial, view):
            # Each sign has a ramp of its own, so that their sizes show what cancels.
            pulls = torch.cat([part.weights for part in parts])
            sums = pulls.clamp(min=0).sum(), pulls.clamp(max=0).sum()
            mean = with_slopes(mean, [(monomial[0], float(slope)) for slope in sums], view)
        else:
            powers = [input_node(j, view) ** monomial.count(j) for j in sorted({*monomial})]
            terms.append(reduce(Node.__mul__, powers) * Node(source=multiplier))
    return mean, total(terms)


def _is_ramp(monomial: tuple[int, ...], view: View) -> bool:
    return len(monomial) == 1 and not isinstance(view.features[monomial[0]], Traced)


def _component(piece: Product, view: View) -> Component:
    """Merge the RBF kernels into one, and set apart what sees encoded categories."""
    gaussians = (s.precisions.items() for s in piece.stationary if s.profile == RBF)
    gaussian = Stationary(RBF, summed(pair for pairs in gaussians for pair in pairs))
    kernels = [s for s in piece.stationary if s.profile != RBF]
    varying: list[Stationary] = []
    switches, lifts = list(piece.switches), []
    for kernel in (*kernels, *_parted(gaussian, view)):
        known, opaque = _parted(kernel, view)
        if opaque.precisions:
            inputs = _plain_inputs(opaque)
            encoded = view.features[inputs[0]]
            assert isinstance(encoded, Opaque)
            values = encoded_sq_dist if known.precisions else stationary_values
            switch = Switch(
                encoded.name, view.columns_of(inputs), partial(values, opaque, view), True
            )
            if known.precisions:
                lifts.append((len(varying), switch))
            else:
                switches.append(switch)
        varying += [known] if known.precisions else []

    scale = view.own_centers.new_tensor([piece.scale])
    component = Component(scale, switches=tuple(switches), lifts=tuple(lifts))
    if all(_reads_columns(kernel, view) for kernel in varying):
        return reduce(partial(_on_columns, view=view), varying, component)
    return _on_features(component, varying, view)


def _parted(kernel: Stationary, view: View) -> tuple[Stationary, Stationary]:
    """Return the kernel on the inputs that have a formula, and on those that are opaque."""
    known = dict(kernel.precisions)
    opaque: dict[Input, float] = {}
    for index in _plain_inputs(kernel):
        if isinstance(view.features[index], Opaque):
            opaque[index] = known.pop(index)
    return Stationary(kernel.profile, known), Stationary(kernel.profile, opaque)


def _plain_inputs(kernel: Stationary) -> list[int]:
    return [index for index in kernel.precisions if isinstance(index, int)]


def encoded_sq_dist(stationary: Stationary, view: View, x: Tensor) -> Tensor:
    inputs = _plain_inputs(stationary)
    lengthscale = x.new_tensor(list(stationary.precisions.values())).rsqrt()
    queries = pick(view.indexed(view.run(x)), view.member, 2)[:, inputs]
    centers = view.indexed(view.own_centers)[:, inputs]
    # A fingerprint has thousands of columns, but few molecules to compare.
    queries, rows = queries.unique(dim=0, return_inverse=True)
    factor = Factor(stationary.profile, (), centers, lengthscale)
    if len(queries) < len(inputs):
        return torch.cat([factor.sq_dist(query[None]) for query in queries])[rows]
    return factor.sq_dist(queries)[rows]


def stationary_values(stationary: Stationary, view: View, x: Tensor) -> Tensor:
    return stationary.profile(encoded_sq_dist(stationary, view, x))


def _reads_columns(kernel: Stationary, view: View) -> bool:
    """Say whether it sees monotone maps of some columns, and at most constants besides."""
    features = [view.features[index] for index in _plain_inputs(kernel)]
    varying = [feature for feature in features if feature.columns]
    return (
        len(features) == len(kernel.precisions)
        and bool(varying)
        and all(isinstance(feature, Monotone) for feature in varying)
    )


def _on_columns(component: Component, kernel: Stationary, view: View) -> Component:
    """Add a factor, with the inputs' last affine maps folded into it."""
    centers, inputs = view.own_centers, _plain_inputs(kernel)
    inputs.sort(key=lambda index: view.features[index].columns)
    monotone = {i: f for i in inputs if isinstance(f := view.features[i], Monotone)}
    offset, coefficient, precision = centers.new_tensor(
        [
            (f.affine.offset, f.affine.coefficient, kernel.precisions[i])
            for i, f in monotone.items()
        ]
    ).T.contiguous()
    sq_heights = [
        (centers[:, i] - feature.node.source).square() * kernel.precisions[i]
        for i in inputs
        if isinstance(feature := view.features[i], Traced)
    ]
    factor = Factor(
        kernel.profile,
        tuple(feature.column for feature in monotone.values()),
        offset.addcmul(centers[:, list(monotone)], coefficient),
        coefficient.abs() * precision.rsqrt(),
        torch.stack(sq_heights).sum(0).sqrt() if sq_heights else None,
    )
    warpings = dict(component.warpings) | {f.column: f.warping for f in monotone.values()}
    return replace(
        component, factors=(*component.factors, factor), warpings=tuple(warpings.items())
    )


def _on_features(component: Component, kernels: list[Stationary], view: View) -> Component:
    """Add factors that read formulas of the columns."""
    inputs = list(dict.fromkeys(index for kernel in kernels for index in kernel.precisions))
    nodes, centers = zip(*(_feature(index, view) for index in inputs), strict=True)
    factors = []
    for kernel in kernels:
        own = tuple(n for n, index in enumerate(inputs) if index in kernel.precisions)
        precisions = centers[0].new_tensor([kernel.precisions[inputs[n]] for n in own])
        table = torch.stack([centers[n] for n in own], -1)
        factors.append(Factor(kernel.profile, own, table, precisions.rsqrt()))
    features = Features(nodes, view.centers.device)
    return replace(
        component, factors=tuple(factors), warpings=features.warpings, features=features
    )


def _feature(index: Input, view: View) -> tuple[Node, Tensor]:
    """Return an input's node, and its `N` values at the centres."""
    if isinstance(index, int):
        return view.node(index), view.own_centers[:, index]
    (node, values), wave = _feature(index.input, view), Wave(index.is_cosine)
    return apply(wave, node * index.rate), wave.at(values * index.rate)

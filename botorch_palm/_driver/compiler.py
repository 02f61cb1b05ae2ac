"""From nodes in the user's units to the quantities that the search bounds."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import cache, cached_property, partial

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from botorch_palm._compiled.expression import CompiledExpression
from botorch_palm._compiled.jumps import Jumps
from botorch_palm._compiled.mean import CompiledMean
from botorch_palm._compiled.problem import Quantity
from botorch_palm._compiled.restriction import restrict
from botorch_palm._driver.coordinates import Coordinates
from botorch_palm._driver.features import FeatureCompiler
from botorch_palm._driver.scale import extended
from botorch_palm._formula.branches import Decided, Maximum
from botorch_palm._formula.curves import Power
from botorch_palm._formula.formula import Formula
from botorch_palm._formula.jumps import find_jumps
from botorch_palm._formula.node import (
    AffineForm,
    Node,
    affine_forms,
    as_node,
    column,
    in_order,
    leaves_of,
    maximum,
    minimum,
    substitute,
    substitute_all,
    weighted_sum,
)
from botorch_palm._formula.poles import with_leading_poles
from botorch_palm._formula.ratios import joint_constraints, with_ratio_floors
from botorch_palm._formula.replay import Replay, decided_in
from botorch_palm._formula.subdivision import subdivided_floor
from botorch_palm._problem.mean import Mean, Ramp, combine
from botorch_palm._problem.variance import Variance

_SAMPLES, _FEW_VALUES = 128, 4
# The floor of a formula of so many means alone, and so many slots, is found by subdivision.
_FEW_MEANS, _SMALL_FORMULA = 3, 200


class Compiler:
    """Compiles a node to one `CompiledMean` if it is affine, or else to an expression.

    Unless they say otherwise, its methods take nodes that have been through `localised`.
    """

    def __init__(self, coordinates: Coordinates) -> None:
        self._coordinates, self._roots = coordinates, coordinates.space.roots
        self._features = FeatureCompiler(
            coordinates,
            partial(self._localised, raw=coordinates.raw_column),
            lambda: self._samples[0],
        )
        self._exact_column = cache(coordinates.exact_column)
        self._box = coordinates.hull
        self._leaves: dict[Node, Node] = {}
        self._variances: dict[tuple[Node, bool], Node] = {}

    def localised(self, node: Node) -> Node:
        """Write the user's columns in terms of the search's coordinates."""
        return self._localised([node], self._exact_column)[0]

    def with_ratio_floors(self, cost: Node, constraints: Iterable[Node]) -> Node:
        """Give floors to a node in the user's columns, where these are at most zero."""
        return with_ratio_floors(cost, self._exact(constraints), self._box)

    def joint_constraints(self, constraints: Iterable[Node]) -> list[Node]:
        """Return what these in the user's columns imply together, where ratios meet."""
        joint = joint_constraints([*self._exact(constraints)], self._box)
        return [*map(self.localised, joint)]

    def _exact(self, constraints: Iterable[Node]) -> Iterable[Node]:
        """On levels alone, the user's rounding decides a constraint."""
        return (c for c in constraints if not self._coordinates.is_on_levels(c))

    def _localised(self, nodes: Sequence[Node], raw: Callable[[int], Node]) -> list[Node]:
        """Put in `raw` for each column, but the exact ones in comparisons."""
        nodes, exact = with_leading_poles(nodes, self._box), self._exact_column
        comparisons = [n for n in in_order(*nodes) if isinstance(n.rule, Decided | Replay)]
        on_exact = substitute_all(
            comparisons, lambda n: exact(n.source) if isinstance(n.source, int) else None
        )
        decided = dict(zip(comparisons, on_exact, strict=True))

        def local(n: Node) -> Node | None:
            if isinstance(n.source, Mean) and n.source.is_constant and not n.source.scale:
                return as_node(n.source.constant)
            return raw(n.source) if isinstance(n.source, int) else decided.get(n)

        return substitute_all(nodes, local)

    def localised_constraint(self, node: Node, shift: Node) -> Node:
        """Do the same for what must be at most zero, once `shift` is added."""
        return self.localised(with_ratio_floors(node, [], self._box) + shift)

    def jumps(self, nodes: Sequence[Node]) -> Jumps | None:
        """Find the jumps of nodes in the user's columns, along the continuous ones."""
        coordinates, roots = self._coordinates, self._roots
        if not (own := decided_in(*nodes)):
            return None
        box, free = torch.zeros_like(self._box), coordinates.free_columns
        box[:, free] = roots.hull
        found = find_jumps(self._localised(own, self._exact_column), box)
        pairs = [(free.index(c), x) for c, x in found if coordinates.is_continuous(c)]
        columns, lasts = box.new_tensor(pairs).view(-1, 2).T
        return Jumps(columns.long(), lasts) if pairs else None

    def as_mean(self, node: Node) -> Mean | None:
        """Return the one mean of the coordinates that a node amounts to, if it does."""
        mean = self._combined(node)
        return mean if mean is not None and self._features.is_plain(mean) else None

    def _combined(self, node: Node) -> Mean | None:
        form, coordinates = affine_forms(node).get(node), self._coordinates
        if form is None:
            return None
        corners = coordinates.corners
        means = [Mean(corners.shape[-1], 0.0, (), (), 0.0, corners.dtype, corners.device)]
        weights = [0.0]
        for leaf, coefficient in form.items():
            if leaf is None:
                continue
            source = leaf.source
            if isinstance(source, int):
                ramp = Ramp(source, 1.0, coordinates.warpings[source])
                width = self._widths[coordinates.free_columns.index(source)]
                source = replace(means[0], ramps=(ramp,), scale=width / 12**0.5)
            if not isinstance(source, Mean):
                return None
            means.append(source)
            weights.append(float(coefficient))
        return combine(means, weights, float(form.get(None, 0)))

    def quantity(self, node: Node, unit: float) -> Quantity:
        """Return `node / unit`."""
        mean = self.as_mean(node)
        return (
            self.expression(node / unit) if mean is None else self.compiled_mean(mean, unit)
        )

    def compiled_mean(self, mean: Mean, unit: float) -> CompiledMean:
        corners, free_columns = self._coordinates.corners, self._coordinates.free_columns
        reach = torch.maximum(self._roots.lower.abs(), self._roots.upper.abs()).amax(0)
        return restrict(mean.rescaled(1 / unit), corners[0], free_columns, reach)

    def scale(self, node: Node) -> float:
        """Return a node's typical variation: its targets', or else that at some points."""
        mean = self._combined(node)
        if mean is not None:
            return mean.scale or _guess_scale(mean, self._coordinates.corners[0, :1])
        values = self.expression(node).value(*self._samples)
        if values.isfinite().sum() < _FEW_VALUES:  # It has one only on a face, say.
            values = self.expression(extended(node)).value(*self._samples)
        values = values[values.isfinite()].sort().values
        # Values near a pole would swamp the rest.
        for kept in (values[len(values) // 20 :].flip(0)[len(values) // 20 :], values):
            if len(kept) > 1 and 1e-12 * kept.abs().max() < kept.std() < math.inf:
                return float(kept.std())
        return float(values.abs().median().nan_to_num()) or 1.0

    def floor(self, node: Node, constraints: list[Node]) -> float:
        """Bound a node from below on all the roots, where the constraints are at most zero.

        A part of it that is a multiple of a constraint is capped by that constraint. Their
        bounds would otherwise have to cancel along a whole surface.
        """
        forms = affine_forms(node)
        limits = [(c, form) for c in constraints if (form := affine_forms(c).get(c))]

        def capped(part: Node) -> Node | None:
            found = (_capped(forms[part], *limit) for limit in limits if part in forms)
            return next(filter(None, found), None)

        expression, roots = self.expression(substitute(node, capped)), self._roots
        lower, upper = roots.hull[:, None]
        floors = [
            lower.new_tensor(leaf.floors(roots))[:, None] for leaf in expression.leaves
        ]
        low = expression.inputs(lower, [pair[0] for pair in floors])
        high = expression.inputs(upper, [-pair[1] for pair in floors])
        formula = expression.formula
        if (
            not expression.columns
            and 0 < len(low) <= _FEW_MEANS
            and len(formula) <= _SMALL_FORMULA
            and all(isinstance(leaf, CompiledMean) for leaf in expression.leaves)
        ):
            return subdivided_floor(formula, low, high)
        return float(formula.floor(formula.enclose(low, high)))

    def expression(self, node: Node) -> CompiledExpression:
        node = substitute(node, self._restricted)
        leaves = leaves_of(node)
        columns = sorted(n.source for n in leaves if isinstance(n.source, int))
        functions = [n for n in leaves if not isinstance(n.source, int)]
        return CompiledExpression(
            Formula(node, [*map(column, columns), *functions], self._roots.lower.device),
            [self._coordinates.free_columns.index(index) for index in columns],
            tuple(leaf.source for leaf in functions),
        )

    def _restricted(self, node: Node) -> Node | None:
        """Restrict each leaf once, in units of about its scale, for all formulas."""
        if isinstance(node.source, Mean) and node not in self._leaves:
            self._leaves[node] = self._mean(node.source, power_of_two(self.scale(node)))
        elif isinstance(node.source, Variance):
            return self._variance(node, is_std=False)
        elif node.rule == Power(0.5) and node.args[0].rule == Maximum():
            return self._deviation(*node.args[0].args)
        return self._leaves.get(node)

    def _mean(self, mean: Mean, unit: float) -> Node:
        if self._features.is_plain(mean):
            return unit * Node(source=self.compiled_mean(mean, unit))
        plain, rest = self._features.split(mean.rescaled(1 / unit))
        if plain.components or plain.ramps:
            return unit * (Node(source=self.compiled_mean(plain, 1.0)) + rest)
        return unit * (plain.offset + rest)

    def _deviation(self, first: Node, *limits: Node) -> Node | None:
        """Return the root of a multiple of one variance that is raised to some constants.

        The variance's root is a leaf. Noise mostly keeps it above the constants.
        """
        (leaf, weight), *others = affine_forms(first).get(first, {None: 0}).items()
        if others or leaf is None or not isinstance(leaf.source, Variance) or weight < 0:
            return None
        if not all(limit.is_constant for limit in limits):
            return None
        root = self._variance(leaf, is_std=True)
        least = float(weight) * root.source.least
        reached = [limit**0.5 for limit in limits if not limit.source <= least]
        return maximum([float(weight) ** 0.5 * root, *reached])

    def _variance(self, node: Node, is_std: bool) -> Node:
        if (node, is_std) not in self._variances:
            leaf = self._features.variance(node.source, is_std)
            self._variances[node, is_std] = Node(source=leaf)
        return self._variances[node, is_std]

    @cached_property
    def _widths(self) -> list[float]:
        return self._roots.span.tolist()

    @cached_property
    def _samples(self) -> tuple[Tensor, Tensor]:
        roots = self._roots
        cube = SobolEngine(roots.lower.shape[1]).draw(_SAMPLES, dtype=torch.float64)
        some = roots[
            torch.arange(_SAMPLES, device=roots.case.device) * len(roots) // _SAMPLES
        ]
        return some.point(2 * cube.to(roots.lower) - 1), some.case


def power_of_two(scale: float) -> float:
    return math.ldexp(1.0, max(-1000, math.frexp(scale)[1] - 1))


def _capped(form: AffineForm, constraint: Node, limit: AffineForm) -> Node | None:
    """Write `form` as `ratio * min(constraint, 0) + rest`, if the rest hardly varies."""
    leaves = [leaf for leaf in {*form, *limit} if leaf is not None]
    pivot = max(leaves, key=lambda leaf: abs(float(limit.get(leaf, 0))), default=None)
    if pivot is None or not limit.get(pivot) or not form.get(pivot):
        return None
    ratio = Fraction(float(form[pivot] / limit[pivot]))
    rest = {
        leaf: form.get(leaf, 0) - ratio * limit.get(leaf, 0) for leaf in [*leaves, None]
    }
    if any(abs(rest[leaf]) > 1e-12 * abs(form[pivot]) for leaf in leaves):
        return None
    # A constant is written as a weight on 2, which has its rounding covered.
    terms = [minimum([constraint, 0]), *leaves, as_node(2)]
    return weighted_sum(
        terms, map(float, [ratio, *(rest[n] for n in leaves), rest[None] / 2])
    )


def _guess_scale(mean: Mean, point: Tensor) -> float:
    """With no targets to go by, take the spread of each term at its own centres."""
    spread = size = 0.0
    for component in mean.components:
        if component.factors:
            summands = component.weights_at(point)
            step = -(-len(component.weights) // 256)
            for factor in component.factors:
                summands = summands * factor.profile(factor.sq_dist(factor.centers[::step]))
            values = summands.sum(-1)
            spread += float(values.std(correction=int(len(values) > 1)))
            size += float(values.abs().max())
    guess = spread if spread > 1e-6 * size else size
    # What is lost in the offset's rounding cannot set the scale.
    if guess > 1e6 * torch.finfo(torch.float64).eps * abs(mean.offset):
        return guess
    return abs(mean.offset) or 1.0

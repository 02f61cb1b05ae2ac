"""The search's coordinates: the columns that can move, after their warpings."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from botorch_palm._compiled.boxes import Boxes
from botorch_palm._compiled.cardinality import CompiledCardinality
from botorch_palm._compiled.space import CompiledSpace
from botorch_palm._driver.axis import Axis, Decoded
from botorch_palm._driver.roots import MAX_WEIGHTS, root_boxes
from botorch_palm._driver.rows import on_free_columns, with_tolerances
from botorch_palm._formula.formula import Formula
from botorch_palm._formula.node import Node, apply, as_node, column, sources
from botorch_palm._problem.expression import Expression
from botorch_palm._problem.mean import Mean, require_finite
from botorch_palm._problem.space import Cardinality, Space
from botorch_palm._problem.variance import Variance
from botorch_palm._problem.warping import Warping

_MANY_HELD = 4
# Formulas are evaluated at so many points at a time.
_BLOCK = 1024


class Coordinates:
    """Maps a space to a domain, and the domain's points back.

    Args:
        space: The space.
        means: All the means that the search needs.
        in_formulas: The columns that formulas see.
        compared: Those that their comparisons read.
        like: Has the model's dtype and device.

    Attributes:
        corners: `2 x cases x d` root boxes in the user's units.
        free_columns: The columns that the search has a coordinate for; at least one.
        warpings: Each one's map to its coordinate: steps that all its warpings begin with.
        space: The region in the search's coordinates.
        curved_rows: The linear constraints that a warping bends, which the domain lacks.
    """

    def __init__(
        self,
        space: Space,
        means: Sequence[Mean | Variance],
        in_formulas: set[int],
        compared: set[int],
        like: Tensor,
    ) -> None:
        self._dtype, self._space = like.dtype, space
        in_formulas = in_formulas | {c for s in space.cardinalities for c in s.columns}
        in_formulas |= {c for mean in means for own in mean.features for c in own.columns}
        self.corners = root_boxes(space, means, in_formulas).to(like.device)
        self.free_columns = _free_columns(self.corners, space, means, in_formulas)
        in_rows = space.matrix.any(0).tolist()
        shared = _shared_warpings(means, self.corners, self.free_columns)
        # A jump lies between two floats of the column, which a warping would blur.
        shared |= {c: Warping() for c in compared & shared.keys() if self.is_continuous(c)}
        self.warpings = {
            c: self._searched(c, warping, is_read=in_rows[c] or c in in_formulas)
            for c, warping in shared.items()
        }
        self._axes = {
            c: Axis(warping, self._landmarks(c))
            for c, warping in self.warpings.items()
            if warping.steps
        }
        self._rows = with_tolerances(space, self.corners, like.dtype)

        ends = self._encode(self.corners)
        roots = Boxes(
            ends.amin(0), ends.amax(0), torch.arange(ends.shape[1], device=ends.device)
        )
        levels = {
            position: self._encode_column(c, space.levels[c].to(ends)).unique()
            for position, c in enumerate(self.free_columns)
            if c in space.levels
        }
        is_curved = self._rows.matrix[:, list(self._axes)].any(-1)
        self.curved_rows, straight = self._rows[is_curved], self._rows[~is_curved]
        self.space = CompiledSpace(
            roots,
            levels,
            on_free_columns(straight, self.corners[0, 0], self.free_columns)
            if len(straight)
            else None,
            tuple(map(self._cardinality, space.cardinalities)),
            frozenset(map(tuple, self._encode(space.avoided.to(ends)).tolist())),
            warpings=tuple(
                (self.free_columns.index(c), axis.warping)
                for c, axis in self._axes.items()
                if c in in_formulas or self.curved_rows.matrix[:, c].any()
            ),
        )

    def raw_column(self, index: int) -> Node:
        """Return a column in the user's units, given that `column` is the coordinate."""
        if index not in self.warpings:
            return as_node(float(self.corners[0, 0, index]))
        coordinate: Any = column(index)
        raw: Any = self.warpings[index].inverse(coordinate)
        return raw

    def exact_column(self, index: int) -> Node:
        """Return the same, but exact at levels and bounds."""
        raw = self.raw_column(index)
        if index not in self._axes:
            return raw
        inverse = Formula(raw, [column(index)], self.corners.device, [raw])
        return apply(Decoded(self._axes[index], inverse), column(index), raw)

    def is_continuous(self, index: int) -> bool:
        lower, upper = self.corners[..., index]
        return index not in self._space.levels and bool((lower < upper).any())

    @property
    def hull(self) -> Tensor:
        """The `2 x d` bounds of all the `corners`."""
        return torch.stack(self.corners.flatten(0, 1).aminmax(dim=0))

    def is_on_levels(self, node: Node) -> bool:
        return all(isinstance(c, int) and not self.is_continuous(c) for c in sources(node))

    def unwarp(self, points: Tensor) -> Tensor:
        """Return `n x free_columns` points in the user's units."""
        columns = zip(self.free_columns, points.T, strict=True)
        return torch.stack(
            [self._axes[c].decode(z) if c in self._axes else z for c, z in columns], -1
        )

    def decode(
        self,
        points: Tensor,
        case: Tensor,
        limits: Sequence[Expression],
        kept: Expression | None,
    ) -> Tensor:
        """Return points of the domain as `n x d` numbers in the user's units and dtype.

        `limits` are the formulas that must be at most zero there. Rounding toward them
        leaves `kept` as it is.
        """
        lower, upper = self.corners[:, case]
        x = lower.clone()
        x[:, self.free_columns] = self.unwarp(points)
        x = x.clamp(lower, upper).to(self._dtype) + 0.0  # A column is never -0.0.
        if self._dtype == torch.float64:
            return x
        free = lower < upper
        free[:, list(self._space.levels)] = False
        rows, lower, upper = self._rows, lower.to(x), upper.to(x)
        for cardinality in self._space.cardinalities:  # Zeros and large columns stay so.
            for c, size in zip(cardinality.columns, cardinality.thresholds, strict=True):
                free[:, c] &= x[:, c] != 0
                if cardinality.at_least:
                    lower[x[:, c] >= size, c] = lower[x[:, c] >= size, c].clamp(min=size)
                    upper[x[:, c] <= -size, c] = upper[x[:, c] <= -size, c].clamp(max=-size)

        def missed(trials: Tensor) -> Tensor:
            values = trials.double() @ rows.matrix.T
            total = (
                torch.maximum(rows.low - values, values - rows.high).clamp(min=0).sum(-1)
            )
            for limit in limits:
                total += limit(trials.double()).clamp(min=0).nan_to_num(1e20)
            return total

        def violation(row: int, trials: Tensor) -> Tensor:
            is_barred = ((trials < lower[row]) | (trials > upper[row])).any(-1)
            if kept is not None:
                is_barred |= kept(trials.double()) != kept(x[row, None].double())
            return missed(trials) + 1e30 * is_barred

        for row in torch.cat([*map(missed, x.split(_BLOCK))]).nonzero()[:, 0].tolist():
            x[row] = _nudged(x[row], free[row], partial(violation, row))
        return x

    def _searched(self, index: int, warping: Warping, is_read: bool) -> Warping:
        """Keep those steps from which the column's value can be recovered where it counts.

        A `Warp` is constant beyond its bounds, and may saturate before them. So it stays
        in the model, as a feature, if anything else reads the column. That is faster too.
        But a reversed one is too steep for that to enclose a level at its end.
        """
        is_feature = is_read and not (index in self._space.levels and warping.is_reversed)
        own = warping.before_warp() if is_feature else warping
        if own.steps and Axis(own, self._landmarks(index)).keeps_landmarks_apart:
            return own
        return Warping()

    def _landmarks(self, index: int) -> Tensor:
        ends, space = self.corners[..., index].flatten(), self._space
        marks = space.levels[index].tolist() if index in space.levels else []
        for cardinality in space.cardinalities:
            if index in cardinality.columns:
                threshold = cardinality.thresholds[cardinality.columns.index(index)]
                inner = [
                    x for x in (-threshold, 0.0, threshold) if ends.min() <= x <= ends.max()
                ]
                marks += inner
        return torch.cat([ends, ends.new_tensor(marks)])

    def _encode_column(self, index: int, x: Tensor) -> Tensor:
        return self._axes[index].encode(x) if index in self._axes else x

    def _encode(self, x: Tensor) -> Tensor:
        """Return the coordinates of `... x d` points whose values are landmarks."""
        if not self._axes:
            return x[..., self.free_columns]
        return torch.stack(
            [self._encode_column(c, x[..., c]) for c in self.free_columns], -1
        )

    def _cardinality(self, cardinality: Cardinality) -> CompiledCardinality:
        """Count the columns that do not move, and map the others' landmarks."""
        point, columns = self.corners[0, 0], list(cardinality.columns)
        members = torch.zeros_like(point, dtype=torch.bool)
        thresholds = torch.zeros_like(point)
        members[columns] = True
        thresholds[columns] = point.new_tensor(cardinality.thresholds)
        fixed = members.clone()
        fixed[self.free_columns] = False
        sides = self._encode(torch.stack([-thresholds, thresholds]))
        return CompiledCardinality(
            members=members[self.free_columns],
            at_most=cardinality.at_most - int((fixed & (point != 0)).sum()),
            at_least=max(
                0, cardinality.at_least - int((fixed & (point.abs() >= thresholds)).sum())
            ),
            zero=self._encode(torch.zeros_like(point)[None])[0].nan_to_num(),
            below=sides.amin(0),
            above=sides.amax(0),
        )


def _free_columns(
    corners: Tensor, space: Space, means: Sequence[Mean | Variance], in_formulas: set[int]
) -> list[int]:
    """Return the columns that differ within or between roots.

    Encoded categories can have hundreds of columns that differ only between roots. Those
    become weights for each case instead, if there is room and nothing else reads them.
    """
    varies = corners[0].amin(0) < corners[1].amax(0)
    has_width = (corners[0] < corners[1]).any(0)
    is_read = space.matrix.any(0).to(varies.device)
    is_read[list(in_formulas)] = True
    held = varies & ~has_width & ~is_read
    weights = corners.shape[1] * sum(
        component.count for mean in means for component in mean.components
    )
    if (
        held.sum() >= _MANY_HELD
        and has_width.any()
        and weights <= MAX_WEIGHTS
        and not len(space.avoided)
    ):
        varies &= ~held
    return varies.nonzero()[:, 0].tolist() or [0]


def _shared_warpings(
    means: Sequence[Mean | Variance], corners: Tensor, free_columns: list[int]
) -> dict[int, Warping]:
    pairs = {pair for mean in means for pair in mean.warpings}
    require_finite(pairs, corners)
    shared = {}
    for index in free_columns:
        warpings = {warping for c, warping in pairs if c == index}
        shared[index] = warpings.pop() if len(warpings) == 1 else Warping()
    return shared


def _nudged(point: Tensor, free: Tensor, violation: Callable[[Tensor], Tensor]) -> Tensor:
    """Move free columns by single roundings, while that makes the point more feasible."""
    nudge = torch.diag(free)
    for _ in range(4 * len(point)):
        neighbours = [point.nextafter(point.new_tensor(s * torch.inf)) for s in (-1, 1)]
        trials = torch.cat([point[None], *(n.where(nudge, point) for n in neighbours)])
        best = int(violation(trials).argmin())
        if best == 0:
            break
        point = trials[best]
    return point

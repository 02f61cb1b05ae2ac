"""The linear constraints that are active at a point."""

from __future__ import annotations

import torch
from torch import Tensor

from botorch_palm._compiled.boxes import Boxes
from botorch_palm._compiled.linear import LinearConstraints, most_rows
from botorch_palm._rounding import ROUND_UP, gamma

# An inequality is active if the anchor is within this share of its range on the root box.
_ACTIVE = 1e-7


class ActiveSet:
    """The equalities, and the inequalities and root box's faces that the anchor touches.

    Every feasible `δ = x - anchor` has

        inequalities @ δ >= -slacks,    |equalities @ δ| <= tolerances.

    That holds for any subset, so at a degenerate vertex only the first few rows are kept.
    """

    # A computed orthonormal basis of up to 128 vectors is this close to an exact one.
    PROJECTION_ERROR = gamma(16 * 128)

    def __init__(
        self, anchor: Tensor, root_box: Boxes, linear: LinearConstraints | None
    ) -> None:
        self.anchor, self.root_box = anchor, root_box
        inward = (anchor == root_box.lower[0]).double() - (
            anchor == root_box.upper[0]
        ).double()
        self.inequalities = inward.diag()[inward != 0]
        self.slacks = torch.zeros_like(self.inequalities[:, 0])
        self.equalities, self.tolerances = self.inequalities[:0], self.slacks[:0]
        if linear is not None:
            matrix, is_equal = linear.matrix, linear.low == linear.high
            size = matrix.abs() @ anchor.abs() + linear.low.abs()
            slacks = (
                (matrix @ anchor - linear.low).abs()
                + linear.tolerance
                + gamma(len(anchor) + 2) * size
            )
            is_active = ~is_equal & (
                slacks <= _ACTIVE * matrix.abs() @ root_box.half_width[0]
            )
            is_active &= is_active.cumsum(0) <= most_rows(len(anchor))
            is_equal &= is_equal.cumsum(0) <= most_rows(len(anchor))
            self.inequalities = torch.cat([self.inequalities, matrix[is_active]])
            self.slacks = torch.cat([self.slacks, slacks[is_active]])
            self.equalities, self.tolerances = matrix[is_equal], slacks[is_equal]

    def normals_on(self, columns: list[int], lengthscale: Tensor) -> tuple[Tensor, float]:
        """Return the inequalities' unit normals on these columns, and the most slack."""
        normals, slacks = _normalised(self.inequalities, self.slacks, columns, lengthscale)
        return normals, float(slacks.max()) if len(slacks) else 0.0

    def plane(
        self, columns: list[int], lengthscale: Tensor, reach: float
    ) -> tuple[Tensor, Tensor, float]:
        """Return bases along and across the equalities, and how far off a point can be.

        With `equalities = U S V'`, a point within `reach` has `V'δ = U' equalities δ / S`
        but for the decomposition's error. Directions whose `S` is small are left in the
        plane.
        """
        equalities, tolerances = _normalised(
            self.equalities, self.tolerances, columns, lengthscale
        )
        if len(equalities) == 0 or len(columns) == 1:
            identity = torch.eye(
                len(columns), dtype=equalities.dtype, device=equalities.device
            )
            return identity, identity[:, :0], 0.0
        _, sizes, directions = torch.linalg.svd(equalities)
        rank = min(int((sizes > 1e-3).sum()), len(columns) - 1)
        error = float(tolerances.norm()) + self.PROJECTION_ERROR * len(equalities) * reach
        return (
            directions[rank:].T,
            directions[:rank].T,
            error / float(sizes[rank - 1]) * ROUND_UP,
        )


def _normalised(
    rows: Tensor, slacks: Tensor, columns: list[int], lengthscale: Tensor
) -> tuple[Tensor, Tensor]:
    own = rows[:, columns] * lengthscale
    fits = ((own != 0).sum(-1) == (rows != 0).sum(-1)) & own.any(-1)
    lengths = own[fits].norm(dim=-1) * ROUND_UP
    return own[fits] / lengths[:, None], slacks[fits] / lengths * ROUND_UP

"""The linear constraints that are active at a point."""

from __future__ import annotations

import torch
from torch import Tensor

from botorch_palm._compiled.boxes import Boxes
from botorch_palm._compiled.linear import LinearConstraints
from botorch_palm._rounding import ROUND_UP, gamma

# An inequality is active if the anchor is within this share of its range on the root.
_ACTIVE = 1e-7


class Surroundings:
    """Every feasible `δ = x - anchor` has `walls @ δ >= -gaps` and `|flats @ δ| <= plays`.

    The walls are the root's faces and the inequalities that the anchor touches, and the
    flats are the equalities.
    """

    # A computed orthonormal basis of up to 128 vectors is this close to an exact one.
    PROJECTION_ERROR = gamma(16 * 128)

    def __init__(
        self, anchor: Tensor, root: Boxes, linear: LinearConstraints | None
    ) -> None:
        self.anchor, self.root = anchor, root
        inward = (anchor == root.lower[0]).double() - (anchor == root.upper[0]).double()
        self.walls = inward.diag()[inward != 0]
        self.gaps = torch.zeros_like(self.walls[:, 0])
        self.flats, self.plays = self.walls[:0], self.gaps[:0]
        if linear is not None:
            matrix, is_equal = linear.matrix, linear.low == linear.high
            size = matrix.abs() @ anchor.abs() + linear.low.abs()
            gaps = (
                (matrix @ anchor - linear.low).abs()
                + linear.tolerance
                + gamma(len(anchor) + 2) * size
            )
            is_active = ~is_equal & (gaps <= _ACTIVE * matrix.abs() @ root.half_width[0])
            self.walls = torch.cat([self.walls, matrix[is_active]])
            self.gaps = torch.cat([self.gaps, gaps[is_active]])
            self.flats, self.plays = matrix[is_equal], gaps[is_equal]

    def walls_on(self, columns: list[int], lengthscale: Tensor) -> tuple[Tensor, float]:
        """Return the walls within these columns, in lengthscales, and the widest gap."""
        walls, gaps = _normalised(self.walls, self.gaps, columns, lengthscale)
        return walls, float(gaps.max()) if len(gaps) else 0.0

    def plane(
        self, columns: list[int], lengthscale: Tensor, reach: float
    ) -> tuple[Tensor, Tensor, float]:
        """Return bases along and across the flats, and how far off them a point can be.

        With `flats = U S V'`, a point within `reach` has `V'δ = U' flats δ / S` but for the
        decomposition's error. Directions whose `S` is small are left in the plane.
        """
        flats, plays = _normalised(self.flats, self.plays, columns, lengthscale)
        if len(flats) == 0 or len(columns) == 1:
            identity = torch.eye(len(columns), dtype=flats.dtype, device=flats.device)
            return identity, identity[:, :0], 0.0
        _, sizes, directions = torch.linalg.svd(flats)
        rank = min(int((sizes > 1e-3).sum()), len(columns) - 1)
        error = float(plays.norm()) + self.PROJECTION_ERROR * len(flats) * reach
        return (
            directions[rank:].T,
            directions[:rank].T,
            error / float(sizes[rank - 1]) * ROUND_UP,
        )


def _normalised(
    rows: Tensor, gaps: Tensor, columns: list[int], lengthscale: Tensor
) -> tuple[Tensor, Tensor]:
    own = rows[:, columns] * lengthscale
    fits = ((own != 0).sum(-1) == (rows != 0).sum(-1)) & own.any(-1)
    lengths = own[fits].norm(dim=-1) * ROUND_UP
    return own[fits] / lengths[:, None], gaps[fits] / lengths * ROUND_UP

"""From a polynomial in some features to one in the columns that they are made of."""

from __future__ import annotations

import torch
from torch import Tensor

from botorch_palm._bounding.algebra.minimization import lowest
from botorch_palm._bounding.algebra.monomials import monomials, unfolding
from botorch_palm._bounding.algebra.polynomial import Polynomial
from botorch_palm._bounding.algebra.reduction import quadratic_under
from botorch_palm._compiled.boxes import Boxes
from botorch_palm._formula.vector import AffineEnclosure
from botorch_palm._rounding import gamma

# Beyond this, a bound on the features' box would overflow.
_HUGE = 1e150


class Substitution:
    """The box that some features span on each box of a batch, and the way back from it.

    A point `s` of the unit cube has features at `t = A (1, s) + η` in the unit cube of
    their own box, where `|η| <= e`. Take a quadratic `q(t) = c + g·t + t'Ht` below a
    function there. With `u = A (1, s)`,

        q(t) = q(u) + (g + 2Hu)·η + η'Hη >= q(u) - |g + 2Hu|·e - e'|H|e,

    and `|g + 2Hu|` is at most the sum of its coefficients' sizes. `q(u)` is a quadratic in
    `s`. The loss is of second order in the box's width, because `e` is.

    Rounding: `A` and `e` take three operations, which `e` covers. Every coefficient is a
    sum of products with at most `2k + 8` roundings, and all their sizes add up to at most
    `q`'s size times the square of the largest `|t|` that the forms allow.

    Attributes:
        boxes: The features' boxes. Where one is not finite, it is a stand-in.
    """

    def __init__(self, features: AffineEnclosure, case: Tensor) -> None:
        forms, error, low, high = features
        is_known = (low > -_HUGE) & (high < _HUGE) & (low <= high)
        self._is_known = is_known.all(0)
        lower, upper = (end.where(is_known, 0.0).T.contiguous() for end in (low, high))
        self.boxes = Boxes(lower, upper, case)
        half_width = self.boxes.half_width
        matrix = forms.permute(2, 0, 1).clone(memory_format=torch.contiguous_format)
        matrix[..., 0] -= self.boxes.center
        matrix /= half_width[..., None]
        error = error.T / half_width
        error += gamma(4) * (error + matrix.abs().sum(-1))
        # `A = 0` and `e = 1` always hold, also for an edge of no width.
        is_flat = ~(error < 1)
        self._matrix = matrix.masked_fill_(is_flat[..., None], 0)  # B x k x (1 + d)
        self._error = error.masked_fill_(is_flat, 1)
        self._reach = (matrix.abs().sum(-1) + error).amax(-1).clamp_(min=1)

    def __call__(self, polynomial: Polynomial) -> Polynomial:
        """Return quadratics in `s` below polynomials on the features' boxes."""
        quadratic, matrix, error = quadratic_under(polynomial), self._matrix, self._error
        count, dim = quadratic.dim, matrix.shape[-1] - 1
        hessian = torch.diag_embed(quadratic.diagonal.T)
        if len(quadratic.coupling):
            places = unfolding(count, 2, matrix.device).flatten()
            pairs = quadratic.coefficients.index_select(0, places).T.view(-1, count, count)
            hessian = hessian.add_(pairs).div_(2)
        pull = hessian @ matrix
        pull[..., 0].add_(quadratic.linear.T)  # q(u) = c + u·pull(1, s)
        form = (matrix.mT @ pull).permute(1, 2, 0)
        pull.mul_(2)[..., 0].sub_(quadratic.linear.T)
        loss = pull.abs_().sum(-1).add_(hessian.abs_().mul_(error[:, None]).sum(-1))
        margin = gamma(8 * (count + dim + 8)) * quadratic.size() * self._reach.square()

        table = form.new_zeros(len(monomials(dim, 2, form.device).factors), len(matrix))
        table.index_add_(0, _products(dim, form.device), form.flatten(0, 1))
        table[0] += quadratic.constant - (loss * error).sum(-1) - margin
        table[0].masked_fill_(~self._is_known, -torch.inf)
        return Polynomial(table, dim)

    def floor(self, polynomial: Polynomial) -> Tensor:
        """Bound polynomials from below on the features' boxes, with no loss to `e`."""
        least = lowest(polynomial)
        return least.where(self._is_known & least.isfinite(), -torch.inf)


def _products(dim: int, device: torch.device) -> Tensor:
    """Return the monomials' rows for the entries of `(1, s)(1, s)'`, flattened."""
    rows = torch.empty(1 + dim, 1 + dim, dtype=torch.long, device=device)
    rows[0] = rows[:, 0] = torch.arange(1 + dim, device=device)
    rows[1:, 1:] = unfolding(dim, 2, device)
    return rows.flatten()

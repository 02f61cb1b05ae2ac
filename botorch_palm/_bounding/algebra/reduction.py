"""A quadratic under a polynomial of degree 3 or 4.

This step loses the most, so it comes last: in a sum of bounds the higher terms cancel
first. They do so strongly where the sum is flat, which is where most boxes lie.
"""

from __future__ import annotations

import torch
from torch import Tensor

from botorch_palm._bounding.algebra.monomials import Monomials, square_multiples, unfolding
from botorch_palm._bounding.algebra.polynomial import Polynomial
from botorch_palm._rounding import ROUND_UP, gamma

_SINGLE_EPS = 2.0**-23
_CACHE_ENTRIES = 2**17
# A column that nothing presses takes this share of its terms, and pressure adds so much.
_SHARE, _YIELD = 0.7, 0.4


def quadratic_under(polynomial: Polynomial) -> Polynomial:
    if polynomial.degree == 2:
        return polynomial
    basis, table = polynomial.monomials, _without_squares(polynomial)
    result = Polynomial(table[: basis.blocks[2].stop], basis.dim)
    majorant = _cubic_majorant(table, basis)
    if polynomial.degree == 4:
        majorant[: basis.dim] += _quartic_majorant(table, basis)
    # The higher terms' sizes are below the majorant's, but for a factor that sums cover.
    margin = (result.size() + majorant.abs().sum(0)).mul_(gamma(len(table) + 16))
    result.coefficients[basis.blocks[2]] -= majorant
    result.constant.sub_(margin)
    return result


def _without_squares(polynomial: Polynomial) -> Tensor:
    """Return a new table of a lower polynomial, where fewer terms have a square factor.

    Gather some of the terms of degree 3 and 4 as `s_j² C_j(s)`, where `C_j <= c_j`. Then

        s_j² C_j >= C_j - c_j (1 - s_j²).

    A majorant loses most at the corners, and this loses nothing where `s_j = ±1`. So the
    harder a column is pressed against a face, the larger the share that it takes.
    """
    dim, table = polynomial.dim, polynomial.coefficients
    rows, shares, is_odd = square_multiples(dim, polynomial.degree, table.device)
    terms = table.index_select(0, rows).mul_(shares).view(dim, len(is_odd), -1)
    most = torch.maximum(terms, terms * -is_odd).sum(1)
    pressure = polynomial.linear.abs().div_(2).sub_(polynomial.diagonal)
    taken = pressure.div_(most).nan_to_num_(0.0).mul_(_YIELD).add_(_SHARE).clamp_(0, 1)
    terms *= taken[:, None]
    table = table.index_add(0, rows, terms.flatten(0, 1), alpha=-1)
    table[1 : 1 + len(is_odd)] += terms.sum(0)
    table[1 + dim : 1 + 2 * dim] += most.mul_(taken)
    margin = terms.abs_().sum((0, 1)).mul_(4).add_(table[0].abs())
    table[0] -= most.sum(0).add_(margin, alpha=gamma(len(is_odd) + dim + 8))
    return table


def _cubic_majorant(table: Tensor, basis: Monomials) -> Tensor:
    """Return the coefficients of a quadratic form above the cubic terms' absolute value.

    Write them as `T[s, s, s]`, for a symmetric `T`. With any positive widths `w`,
    Cauchy-Schwarz over the last two indices gives

        |T[s, s, s]| <= sqrt(s'Gs) * m,    m = sum_j w_j s_j² <= W = sum_j w_j,

    where `G_ab = sum_jk T_ajk T_bjk / (w_j w_k)`. For any `σ > 0` the product is at most
    `(W s'Gs / σ + σ m) / 2`. Unlike the Frobenius norm, this keeps the cancellation along
    the first index, a gain of about `sqrt(d)`. The widths are the norms of `T`'s slices.
    """
    dim, pairs, triples = basis.dim, basis.blocks[2], basis.blocks[3]
    shares = basis.factorials[triples, None] / 6
    entries = table[triples] * shares
    norms = ((basis.exponents[triples] / (3 * shares)).T @ entries.square()).sqrt_()
    unit = norms.amax(0).add_(1e-150)
    widths = norms.div_(unit).add_(1e-6)
    rows, columns = basis.exponents.new_tensor(basis.factors[pairs], dtype=torch.long).T
    repeats = 2 / basis.factorials[pairs, None]
    weights = (widths[rows] * widths[columns]).div_(repeats).rsqrt_()
    places = unfolding(dim, 3, table.device) - triples.start
    gram = _gram(entries.div_(unit).float(), places, weights.float())

    # `σ²` guesses `s'Gs` at the minimiser, which is a little above its average.
    form = gram.flatten(0, 1).index_select(0, rows * dim + columns).double().mul_(repeats)
    form[:dim].mul_(1 + _SINGLE_EPS * dim * (len(places) + 8)).add_(1e-20)
    sigma = form[:dim].sum(0).mul_(1.3).sqrt_()
    form *= widths.sum(0).div_(sigma)
    form[:dim].addcmul_(widths, sigma)
    form[:dim] *= ROUND_UP
    return form.mul_(unit / 2)


def _gram(entries: Tensor, places: Tensor, weights: Tensor) -> Tensor:
    """Return `G`, as `d x d x B`. Float32 halves the time of this, the costliest step.

    An entry errs by `(pairs + 8) ε sqrt(G_aa G_bb)`, which `d` times as much on the
    diagonal covers. No factor exceeds 2e6, so what underflows is below 1e-20 in all.
    """
    dim, boxes = places.shape[1], entries.shape[1]
    gram, step = entries.new_zeros(dim, dim, boxes), max(1, _CACHE_ENTRIES // (dim * boxes))
    for some, scales in zip(places.split(step), weights.split(step), strict=True):
        slabs = entries.index_select(0, some.flatten()).view(-1, dim, boxes)
        slabs *= scales[:, None]
        for slab, across in zip(slabs, slabs[:, :, None], strict=True):
            gram.addcmul_(slab, across)
    return gram


def _quartic_majorant(table: Tensor, basis: Monomials) -> Tensor:
    """Return multiples of the squares whose sum is above minus the quartic terms.

    A monomial's size is at most the mean of its four factors' fourth powers, and so of
    their squares. One that is itself a square can only help if its coefficient is positive.
    """
    exponents, coefficients = basis.exponents[basis.blocks[4]], table[basis.blocks[4]]
    is_odd = basis.is_odd[basis.blocks[4]]
    return (exponents.T / 4) @ torch.maximum(-coefficients, coefficients * is_odd)

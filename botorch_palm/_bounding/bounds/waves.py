"""The Taylor bound on a sum of cosines."""

from __future__ import annotations

import torch

from botorch_palm._bounding.algebra.monomials import monomials
from botorch_palm._bounding.algebra.polynomial import Polynomial
from botorch_palm._compiled.boxes import Boxes
from botorch_palm._compiled.waves import CompiledWaves
from botorch_palm._rounding import ROUND_UP, gamma

# With more columns than this, cubic terms cost more than they gain.
_MAX_CUBIC = 12
# A term whose angle can move further than this counts as its least value.
_MAX_SWEEP = 2.0


class WaveTaylor:
    """Taylor's polynomial of degree `n`, which is 2 or 3, less its remainder.

    On a box a term is `a cos(θ + u)`, where `u = frequency·δ` is at most `ρ` in size. No
    derivative of the cosine exceeds 1, so

        a cos(θ + u) >= a T_n(u) - |a| ρ^(n - 1) u² / (n + 1)!.

    That is a polynomial in `δ`. The sum over the terms is one matrix product for each
    degree, in which their signs cancel. A term with a large `ρ` takes `-|a|` instead.

    Rounding: the sines and cosines, weighted by `|a|`, err by `CompiledWaves.noise`. Each
    coefficient is a sum of `M` products of a few numbers. Both errors are multiplied by at
    most `Σ ρ^m / m! <= exp(ρ)`, and the remainder is less than that too.
    """

    def __init__(self, waves: CompiledWaves) -> None:
        self._waves, dim = waves, waves.frequencies.shape[1]
        self._degree = 3 if dim <= _MAX_CUBIC else 2
        self._basis = basis = monomials(dim, self._degree, waves.phases.device)
        self._powers = basis.at(waves.frequencies.T) / basis.factorials[:, None]

    def __call__(self, boxes: Boxes) -> Polynomial:
        waves, basis, degree = self._waves, self._basis, self._degree
        sweep = (boxes.half_width @ waves.frequencies.abs().T).mul_(ROUND_UP)  # B x M
        is_near = sweep <= _MAX_SWEEP
        amplitudes, angles = waves.amplitudes * is_near, waves.angles(boxes.center)
        cosines, sines = angles.cos().mul_(amplitudes), angles.sin_().mul_(amplitudes)
        # `u²` is twice the sum of the scaled monomials of degree 2.
        remainder = sweep.clamp_(max=_MAX_SWEEP).pow_(degree - 1).mul_(amplitudes.abs_())
        curvatures = cosines.add(remainder, alpha=1 / 12 if degree == 3 else 1 / 3)
        derivatives = (1, cosines), (-1, sines), (-1, curvatures), (1, sines)
        table = torch.cat(
            [
                (self._powers[block] @ values.T).mul_(sign)
                for block, (sign, values) in zip(basis.blocks, derivatives, strict=False)
            ]
        ).mul_(basis.at(boxes.half_width.T))
        far = (~is_near).to(table) @ waves.amplitudes.abs()
        margin = waves.noise(boxes.center) + gamma(waves.num_terms + 24) * waves.size
        table[0] -= far + 16 * margin
        return Polynomial(table, basis.dim)

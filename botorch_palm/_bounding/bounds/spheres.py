"""Lower bounds for a kernel sum on whole spheres around one point."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import hardshrink

from botorch_palm._problem.profiles import Profile
from botorch_palm._rounding import gamma

_DEGREE = 40
_LAST_DIRECTED_DEGREE = 8
_ROUNDS = 3


@dataclass(frozen=True)
class Frame:
    """A kernel sum as an anchor sees it, in lengthscales, perhaps within a plane.

    Attributes:
        profile: The kernel.
        weights: `N`.
        offsets: `N x k`, from the anchor to the centres.
        sq_height: `N` further squared distances, from outside the `k` coordinates.
        slope: `k`. The function is the kernel sum plus `slope·δ + δ' bend δ`.
        bend: `k x k` and symmetric.
        normals: `m x k` normals `n` of the active inequalities, of length at most 1.
        slack: Every feasible point has `n·δ >= -slack`.
    """

    profile: Profile
    weights: Tensor
    offsets: Tensor
    sq_height: Tensor
    slope: Tensor
    bend: Tensor
    normals: Tensor
    slack: float = 0.0


class Spheres:
    """Bounds a frame's function at `δ = r ω`, over all feasible unit vectors `ω`.

    Let centre `i` lie at distance `L_i` in direction `u_i`. On the sphere its squared
    distance is `L_i² + r² - 2 r L_i (u_i·ω)`, so Taylor's series in `d` gives

        f = sum_m F_m,    F_m = sum_i w_i b_im (u_i·ω)^m,    b_im >= 0.

    The terms left after any degree are largest at `u_i·ω = 1`, where their sum is known.
    Degree 2 is a quadratic form. For a higher one, keep `n` copies of `ω` and apply
    Cauchy-Schwarz to the rest:

        F_m² <= sum_ij w_i b_im w_j b_jm (u_i·u_j)^(m-n) (u_i·ω)^n (u_j·ω)^n.

    That is a number for `n = 0`, a quadratic form in `ω` for `n = 1`, and one in `ω ⊗ ω`
    for `n = 2`. As `|F_m| <= (F_m² / σ + σ) / 2` for any `σ > 0`, the low degrees add up
    to one form, and its least eigenvalue bounds them all at once. Each kept copy gains
    up to `sqrt(k)`, which is why this does best where boxes do worst.

    An active inequality's normal `n` has `n·ω >= (n·ω)²`. So each sphere can move any
    positive multiple of `n` out of its slope, where it would count against the bound, and
    into its quadratic form.
    """

    def __init__(self, frame: Frame) -> None:
        self._frame, self._profile, self._weights = frame, frame.profile, frame.weights
        weights, offsets = frame.weights, frame.offsets
        self._lengths = offsets.norm(dim=-1)
        self._directions = offsets / self._lengths.clamp(min=1e-300)[:, None]
        self._cosines = self._directions @ self._directions.T
        self._sq_height = frame.sq_height
        # Two sums over the terms; for each degree a cosine and a step of the recurrence;
        # and the distance's error times an exponent of at most 200, twice.
        self._error = gamma(2 * len(weights) + _DEGREE * (offsets.shape[1] + 16) + 400)

    def lower_bounds(self, radii: Tensor, copies: int) -> Tensor:
        """Bound `f` on the spheres of these positive radii, keeping 1 or 2 `copies`."""
        series, peak = self._series(radii[:, None])  # degrees x R x N, and R x N
        size = peak @ self._weights.abs()
        left_over = (peak - series.sum(0)).abs_() @ self._weights.abs()
        series *= self._weights
        slack = (self._error * series.abs().sum(-1).square()).add_(1e-200)

        bound = series[0].sum(-1) - left_over - 4 * self._error * size
        power = self._power(_LAST_DIRECTED_DEGREE)
        for degree in range(_LAST_DIRECTED_DEGREE + 1, _DEGREE + 1):
            power = hardshrink(power.mul_(self._cosines), 1e-100)  # Subnormals are slow.
            square = (series[degree] @ power).mul_(series[degree]).sum(-1)
            bound -= square.add_(slack[degree]).sqrt_()
        slope, exact, loss = self._low_degrees(series, radii[:, None])
        exact, squares, degrees = self._forms(series, slope, exact, copies)
        return bound - loss + _least_value(exact, squares, slack[degrees])

    def _low_degrees(self, series: Tensor, radii: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return each sphere's slope and quadratic form, and the margin that they need."""
        frame, normals = self._frame, self._frame.normals
        slope = (series[1] @ self._directions).addcmul_(radii, frame.slope)
        exact = _form(self._directions, series[2]).addcmul_(
            radii[..., None].square(), frame.bend
        )
        size = radii[:, 0] * (
            frame.slope.abs().sum() + radii[:, 0] * frame.bend.abs().sum()
        )
        # Any positive multipliers are valid. These leave about the least slope.
        pull = (slope @ torch.linalg.pinv(normals, rtol=1e-6)).clamp_(min=0)
        gram = normals @ normals.T
        step = 1 / (gram.abs().sum(-1) + 1e-12)
        for _ in range(_ROUNDS * (len(normals) > 1)):
            pull = pull.addcmul_(slope @ normals.T - pull @ gram, step).clamp_(min=0)
        # The slack lets `t = n·ω` fall to `-ε`, for `ε = slack / r`, and always `|t| <= 1`.
        # The concave `t - t²` is then at least `-ε - ε²`, which is at least `-2ε` for
        # `ε <= 1`. For a larger `ε` it is at least -2.
        leak = (2 * frame.slack / radii[:, 0]).clamp_(max=2)
        loss = self._error * size + (self._error + leak) * pull.sum(-1)
        return slope - pull @ normals, exact + _form(normals, pull), loss

    def _series(self, radii: Tensor) -> tuple[Tensor, Tensor]:
        """Return the `b_im`, and each term's highest value on each sphere."""
        middle = self._lengths.square() + radii.square() + self._sq_height
        step = 2 * radii * self._lengths
        series = torch.stack(self._profile.taylor_terms(middle, step, _DEGREE))
        # A profile is not exact this far out, so leave such a term to the remainder.
        series.masked_fill_(series[0] < 1e-60, 0)
        return series, self._profile((self._lengths - radii).square() + self._sq_height)

    def _forms(
        self, series: Tensor, slope: Tensor, exact: Tensor, copies: int
    ) -> tuple[Tensor, Tensor, list[int]]:
        """Return a form for the exact degrees, and forms above the others' squares."""
        directions = self._directions
        squares = {1: slope[:, :, None] * slope[:, None]}
        last = 3 if copies == 2 else _LAST_DIRECTED_DEGREE
        for degree in range(3, last + 1):
            squares[degree] = self._square(directions, series[degree], degree - 1)
        if copies == 2:
            pairs = _Pairs(directions)
            exact = pairs.lift(exact) + _form(pairs.products, series[4])
            squares = {degree: pairs.lift(form) for degree, form in squares.items()}
            for degree in range(5, _LAST_DIRECTED_DEGREE + 1):
                squares[degree] = self._square(pairs.products, series[degree], degree - 2)
        return exact, torch.stack(list(squares.values())), list(squares)

    def _square(self, features: Tensor, coefficients: Tensor, power: int) -> Tensor:
        weighted = coefficients[:, None] * features.T  # R x features x N
        return weighted @ self._power(power) @ weighted.mT

    def _power(self, exponent: int) -> Tensor:
        """Multiply the cosines out, which is many times quicker than `pow`."""
        power = self._cosines.square()
        for _ in range(exponent - 2):
            power *= self._cosines
        return power


def _form(features: Tensor, coefficients: Tensor) -> Tensor:
    return (coefficients[:, None] * features.T) @ features


class _Pairs:
    """Orthonormal coordinates for `ω ⊗ ω`, which is a unit vector when `ω` is."""

    def __init__(self, directions: Tensor) -> None:
        count = directions.shape[1]
        self._first, self._second = torch.triu_indices(
            count, count, device=directions.device
        )
        self._scale = (1 + (self._first != self._second).double()).sqrt()
        self.products = (
            directions[:, self._first] * directions[:, self._second] * self._scale
        )

    def lift(self, form: Tensor) -> Tensor:
        """Write `ω'Aω` as the form `A ⊗ I` in these coordinates."""
        ends = self._first, self._second
        total = form.new_zeros(len(form), len(self._scale), len(self._scale))
        for row, other_row in (ends, ends[::-1]):
            for column, other_column in (ends, ends[::-1]):
                total += form[:, row[:, None], column] * (
                    other_row[:, None] == other_column
                )
        return total * (self._scale[:, None] * self._scale / 4)


def _least_value(exact: Tensor, squares: Tensor, slack: Tensor) -> Tensor:
    """Bound `v'(exact)v - sum_m sqrt(v'(squares_m)v + slack_m)` over unit vectors `v`.

    Every choice of the `σ` is valid. Each round moves them toward the values that are
    tight at the last round's worst vector.
    """
    count = exact.shape[-1]
    trace = squares.diagonal(0, -2, -1).sum(-1).clamp(min=0)
    sigma = (2 * trace / count + slack).sqrt()
    best = torch.full_like(slack[0], -torch.inf)
    for _ in range(_ROUNDS):
        penalty = (squares / (2 * sigma[..., None, None])).sum(0)
        values, vectors = torch.linalg.eigh(exact - penalty)
        size = torch.linalg.matrix_norm(exact) + (trace / sigma + sigma).sum(0)
        bound = values[:, 0] - (sigma + slack / sigma).sum(0) / 2
        best = torch.maximum(best, bound - gamma(16 * count**2) * size)
        worst = vectors[..., :1]
        reached = (worst.mT @ squares @ worst)[..., 0, 0].clamp(min=0)
        sigma = (sigma * (reached + slack).sqrt()).sqrt()
    return best

"""The soundness checks, shared by the tests, the mutation tests and the soak."""

import math

import numpy as np
import torch
from flint import arb
from scipy.special import hyp1f1

from botorch_palm._bounding.algebra import minimization, square_roots
from botorch_palm._bounding.algebra.geometry import Geometry
from botorch_palm._bounding.algebra.monomials import count as count_monomials
from botorch_palm._bounding.algebra.monomials import monomials
from botorch_palm._bounding.algebra.polynomial import Polynomial
from botorch_palm._bounding.bounds import (
    analytic,
    dipole,
    directed_series,
    hermite,
    mixture,
    series,
    tangent,
    taylor,
)
from test import oracle
from test.problems import KERNELS

MATERNS = KERNELS[1:]
MODULES = {
    "Analytic": (analytic, [*KERNELS, "rq"]),
    "TangentChord": (tangent, [*KERNELS, "rq"]),
    "Hermite": (hermite, [*KERNELS, "rq"]),
    "Mixture": (mixture, ["matern52"]),
    "Series": (series, ["rbf"]),
    "DirectedSeries": (directed_series, ["rbf"]),
    "Taylor": (taylor, ["rbf", "matern32", "matern52", "rq"]),
    "Dipole": (dipole, MATERNS),
}
BOUNDS = [(name, kernel) for name, (_, kernels) in MODULES.items() for kernel in kernels]


def estimator(name, component):
    return getattr(MODULES[name][0], name)(component)


def cube_points(boxes, made, count=48):
    """Return `n x B x d` points `s`: corners, faces, inside, and near centres."""
    rng = np.random.default_rng(0)
    s = rng.uniform(-2, 2, (count, *boxes.lower.shape))
    s[count // 2 :] /= 2
    s[0] = 0
    with np.errstate(all="ignore"):
        toward = (made.centers[:, None] - boxes.center.numpy()) / boxes.half_width.numpy()
    s = np.nan_to_num(np.concatenate([s, toward, -toward]))
    # Around a rounded centre, the cube reaches past the box, where nothing is claimed.
    ends = [(end - boxes.center) / boxes.half_width for end in (boxes.lower, boxes.upper)]
    return torch.tensor(s).clamp(*(end.nan_to_num(0) * (1 - 2.0**-51) for end in ends))


def assert_lies_below(quadratic, made, boxes, cutoff=None, tilt=0.0):
    """Find each box's tightest sample in floats, then decide there in ball arithmetic.

    With a `cutoff`, the claim is about `exp(t/2) (f + tilt * Σs - cutoff)`. Returns how
    many boxes had a finite quadratic to check.
    """
    s = cube_points(boxes, made)
    values = torch.tensor(made((boxes.center + boxes.half_width * s).numpy()))
    scaled = boxes.half_width / torch.tensor(made.lengthscale)
    if cutoff is not None:
        values = ((scaled * s).square().sum(-1) / 2).exp() * (
            values + tilt * s.sum(-1) - cutoff
        )
    tightest = (values - quadratic(s)).nan_to_num(math.inf).argmin(0)
    rows = quadratic.size().isfinite().nonzero()[:, 0].tolist()
    for row in rows:
        at = s[tightest[row], row].tolist()
        x = oracle.point(boxes.center[row].tolist(), boxes.half_width[row].tolist(), at)
        truth = made.exact(x)
        if cutoff is not None:
            center = boxes.center[row].tolist()
            steps = zip(x, center, made.lengthscale.tolist(), strict=True)
            t = sum(
                (((a - c) / scale) * ((a - c) / scale) for a, c, scale in steps), arb(0)
            )
            truth = (t / 2).exp() * (truth + tilt * sum(map(arb, at)) - cutoff)
        claim = exact_value(quadratic, row, at)
        assert claim <= truth, (made, boxes[row : row + 1], at)
    return len(rows)


def exact_value(polynomial, row, s):
    terms = zip(
        polynomial.coefficients[:, row].tolist(), polynomial.monomials.factors, strict=False
    )
    return sum(math.prod((s[j] for j in factors), start=arb(c)) for c, factors in terms)


def check_estimator(name, made, boxes):
    bound = estimator(name, made.component())
    checked = assert_lies_below(bound(boxes), made, boxes)
    if name.endswith("Series"):
        for cutoff in (-1.5, 0.5):
            levels = torch.full((len(boxes),), cutoff, dtype=torch.float64)
            assert_lies_below(bound.excess(boxes, levels), made, boxes, cutoff)
        rest = Polynomial.separable(-levels, torch.full_like(boxes.lower.T, 0.3))
        assert_lies_below(bound.excess_with(boxes, rest), made, boxes, cutoff, 0.3)
    if name == "Series":
        check_undamping(bound, made, boxes)
    if name == "Mixture":
        check_gaussian_remainders(bound, made, boxes)
    return checked


def check_undamping(bound, made, boxes):
    """Give the series any cubic as its excess, or the tail's slack could hide an error."""
    generator, s = torch.Generator().manual_seed(0), cube_points(boxes, made)
    cubic = random_polynomials(
        generator, made.dim, count_monomials(made.dim, 3), len(boxes)
    )
    bound._excess = lambda *_: (cubic, torch.zeros_like(cubic.constant))
    t = (s * Geometry(bound.factor, boxes).half_width.T).square().sum(-1)
    assert not (bound(boxes)(s) > (t / -2).exp() * cubic(s) + 1e-12).any()


def check_gaussian_remainders(bound, made, boxes):
    """Check each Gaussian's line by itself, since the cubics' slack could hide an error."""
    geometry, s = Geometry(bound.factor, boxes), cube_points(boxes, made).numpy()
    radius_sq, step = geometry.radius_sq.numpy(), s * geometry.half_width.T.numpy()
    y = (made.centers - boxes.center.numpy()[:, None]) / made.lengthscale
    t, d0 = (step**2).sum(-1), (y**2).sum(-1) + radius_sq[:, None] / 2
    change = (t - radius_sq / 2)[..., None] - 2 * np.einsum("bnk,sbk->sbn", y, step)
    for rate in mixture.GAUSSIANS:
        root = (geometry.sq_dist * (-rate / 4)).exp()
        one = [mixture._Gaussian(rate, torch.ones_like(geometry.radius_sq)[:, None], root)]
        start, end = (x.numpy() for x in bound._remainders(one, geometry, boxes.case))
        with np.errstate(all="ignore"):
            power = -rate * change / 2
            tails = (
                np.exp(-rate * d0 / 2) * power**4 / 24 * hyp1f1(1, 5, power.clip(-99, 99))
            )
            line = start + (end - start) * t / radius_sq
        truth = abs(tails @ made.weights) - 1e-12 * (abs(tails) @ abs(made.weights))
        assert not (truth > line)[:, rate * radius_sq <= mixture._MAX_SPREAD].any()


def random_polynomials(generator, dim, rows, count=200):
    """Each coefficient has a size of its own, and half of the polynomials are sparse."""
    table = torch.randn(rows, count, generator=generator).double()
    table *= 10.0 ** torch.randint(-2, 2, table.shape, generator=generator)
    table[1:, ::2] *= torch.rand(table[1:, ::2].shape, generator=generator) < 3 / rows
    return Polynomial(table, dim)


def random_points(generator, dim, count=200):
    return (4 * torch.rand(300, count, dim, generator=generator).double() - 2).clamp(-1, 1)


def check_minimization(seed, dim):
    """No sample of a random polynomial is below its bounds, or negative and trimmed."""
    generator = torch.Generator().manual_seed(seed)
    s = random_points(generator, dim)
    for rows in (1 + 2 * dim, *(count_monomials(dim, degree) for degree in (2, 3, 4))):
        polynomial = random_polynomials(generator, dim, rows)
        bound, limits = minimization.negative_range(minimization.separate(polynomial)[0])
        values = polynomial(s)
        assert (bound <= values).all()
        assert (minimization.roughly_lowest(polynomial) <= values).all()
        assert (minimization.quadratic_under(polynomial)(s) <= values).all()
        check_product(generator, polynomial, s)
        trimmed = ((-s > limits[0].T) | (s > limits[1].T)).any(-1)
        assert (values[trimmed] > 0).all()
        assert trimmed.any() or polynomial.degree > 2


def check_product(generator, polynomial, s):
    dim = polynomial.dim
    plane, widths = (
        random_polynomials(generator, dim, n).coefficients for n in (dim + 1, dim)
    )
    inward = Polynomial.separable(widths.abs().sum(0), 0 * widths, -widths.abs())
    truth = polynomial(s) + inward(s) * Polynomial.of(plane, dim)(s)
    total = polynomial.lowered(1e-11)
    total.add_product(inward, plane)
    assert (total(s) <= truth).all()


def check_square_roots(seed, dim):
    """The root is affine, so that its square is exact and the bounds are tight."""
    generator = torch.Generator().manual_seed(seed)
    s = random_points(generator, dim)
    line = random_polynomials(generator, dim, 1 + dim).coefficients
    spread = line[1:].abs().sum(0)
    line[0].abs_().add_(spread)
    sigma, ends = Polynomial.of(line, dim), (line[0] - spread, line[0] + spread)
    table = line.new_zeros(count_monomials(dim, 2), len(spread))
    table[: 1 + dim] = line * line[0]
    rows = monomials(dim, 2, line.device).raised(1 + dim)
    table.index_add_(0, rows, (line[:, None] * line[1:]).flatten(0, 1))
    for sign, under in ((1, square_roots.under_sqrt), (-1, square_roots.under_minus_sqrt)):
        claim = under(square_roots.SquareRoot(Polynomial(sign * table, dim), *ends))
        assert (claim(s) <= sign * sigma(s) + 1e-13).all()

"""Checks of the bounds on functions of features, decided in ball arithmetic."""

import math

import numpy as np
import torch
from flint import arb

from botorch_palm._bounding.algebra.monomials import count as count_monomials
from botorch_palm._bounding.algebra.polynomial import Polynomial
from botorch_palm._bounding.algebra.substitution import Substitution
from botorch_palm._bounding.bounds.waves import WaveTaylor
from botorch_palm._bounding.choice.features import FeatureBounds
from botorch_palm._compiled.features import OnFeatures, Part
from botorch_palm._compiled.waves import CompiledWaves
from botorch_palm._formula.node import column
from botorch_palm._formula.trace import trace
from botorch_palm._formula.vector import AffineEnclosure, VectorFormula
from test import oracle
from test.bounding.checks import (
    assert_lies_below,
    cube_points,
    exact_value,
    random_points,
    random_polynomials,
)
from test.problems import Sum, boxes_of, random_boxes, random_sum

CPU = torch.device("cpu")
# Each makes three features of two columns, which are tensors or balls.
FEATURES = {
    "affine": lambda x, y: [3 * x - y + 0.1, y / 8, x],
    "circle": lambda x, y: [(9 * x).cos(), (9 * x).sin(), y],
    "products": lambda x, y: [x * y, x * x * x - y, x / (2 + y * y)],
    "network": lambda x, y: [
        (3 * (2 * x - y).tanh() - 2 * (x + 3 * y - 1).tanh()).tanh(),
        (x - y).tanh() + y,
        (x / 4).tanh().exp(),
    ],
    "kinks": lambda x, y: [abs(x - 0.5), abs(abs(x - y) - 0.25), (abs(y) + 1e-7).sqrt()],
    "warps": lambda x, y: [
        (1 - (x * x / (1 + x * x) + 1e-9) ** 0.375) ** 1.75,
        (y * y / (1 + y * y) + 1e-9) ** 2.5,
        (1 - (y * y / (1 + y * y) + 1e-9) ** 1.25) ** 0.625,
    ],
    "far": lambda x, y: [(x + 1e6) * 1.1 - 1.1e6, (1e4 + x).sin(), (y * y + 1e-9).log()],
}


class OfFeatures(Sum):
    """A kernel sum of features. Its own fields place boxes in the two columns."""

    def __init__(self, seed, name, kernel, style="plain"):
        super().__init__(**vars(random_sum(seed, kernel)))
        self.inner, self.features = random_sum(seed, kernel, 3, style), FEATURES[name]
        columns, example = [column(0), column(1)], torch.ones(2, dtype=torch.float64)
        nodes = trace(lambda x: torch.stack(self.features(*x)), [(example, columns)], name)
        formula, part = (
            VectorFormula(nodes, columns, CPU),
            Part(self.inner.function(), [0, 1, 2]),
        )
        self.leaf = OnFeatures(formula, [0, 1], (part,), torch.tensor(self.centers))
        self.sign = 1

    def at(self, x):
        return torch.stack(self.features(*torch.as_tensor(x).unbind(-1)), -1)

    def __call__(self, x):
        return self.sign * self.inner(self.at(x).numpy())

    def exact(self, x):
        return self.sign * self.inner.exact(self.features(*x))


class Cosines(Sum):
    """A sum of cosines. The sum's centres only place boxes."""

    def __init__(self, seed, dim, count, shift=0.0):
        super().__init__(**vars(random_sum(seed, "rbf", dim, count=count, shift=shift)))
        rng = np.random.default_rng(seed)
        self.frequencies = rng.standard_t(5, (count, dim)) / self.lengthscale
        self.phases = rng.uniform(-4, 4, count)
        numbers = self.weights, self.frequencies, self.phases
        self.waves = CompiledWaves(*map(torch.tensor, numbers))

    def __call__(self, x):
        return np.cos(x @ self.frequencies.T + self.phases) @ self.weights

    def exact(self, x):
        rows = zip(self.weights, self.frequencies.tolist(), self.phases, strict=True)
        return sum(
            float(a) * sum(map(arb.__mul__, x, row), arb(float(phase))).cos()
            for a, row, phase in rows
        )


def check_affine(made, boxes):
    """Each feature is within its error of its form, and within its range."""
    forms, error, low, high = made.leaf.affine(boxes)
    s = cube_points(boxes, made)
    values = made.at(boxes.center + boxes.half_width * s)  # n x B x k
    misses = values - forms[:, 0].T - torch.einsum("kdb,nbd->nbk", forms[:, 1:], s)
    tightest = torch.stack([misses.abs(), values, -values]).argmax(1)
    for row, index in np.ndindex(tightest.shape[1:]):
        for sample in {*tightest[:, row, index].tolist()}:
            at, (constant, *slopes) = s[sample, row].tolist(), forms[index, :, row].tolist()
            x = oracle.point(boxes.center[row].tolist(), boxes.half_width[row].tolist(), at)
            truth = made.features(*x)[index]
            form = sum((arb(a) * t for a, t in zip(slopes, at, strict=True)), arb(constant))
            assert not abs(truth - form) > float(error[index, row])
            assert not truth < float(low[index, row])
            assert not truth > float(high[index, row])


def check_substitution(seed, count, dim):
    """Features are as far from their forms as they may be, in either direction."""
    generator = torch.Generator().manual_seed(seed)
    forms = torch.stack(
        [random_polynomials(generator, dim, 1 + dim).coefficients for _ in range(count)]
    )
    spread = forms[:, 1:].abs().sum(1)
    error = spread * random_polynomials(generator, 1, count).coefficients.abs() / 8
    error[:, ::4] = 0
    reach = (spread + error) * (1 + 1e-12) + 1e-12 * forms[:, 0].abs()
    enclosure = AffineEnclosure(forms, error, forms[:, 0] - reach, forms[:, 0] + reach)
    back = Substitution(enclosure, torch.zeros(len(error.T), dtype=torch.long))
    s, sides = random_points(generator, dim), random_points(generator, count)
    z = forms[:, 0].T + torch.einsum("kdb,nbd->nbk", forms[:, 1:], s) + error.T * sides
    center, half_width = back.boxes.center, back.boxes.half_width
    for rows in (1 + 2 * count, count_monomials(count, 2), count_monomials(count, 3)):
        outer = random_polynomials(generator, count, rows)
        inner = back(outer)
        assert (back.floor(outer) <= outer((z - center) / half_width)).all()
        tightest = (outer((z - center) / half_width) - inner(s)).argmin(0)
        for row, sample in list(enumerate(tightest.tolist()))[:60]:
            at, t = s[sample, row].tolist(), []
            for index, (constant, *slopes) in enumerate(forms[..., row].tolist()):
                value = arb(float(error[index, row])) * float(sides[sample, row, index])
                value += sum(
                    (arb(a) * b for a, b in zip(slopes, at, strict=True)), arb(constant)
                )
                t.append(
                    (value - float(center[row, index])) / float(half_width[row, index])
                )
            assert exact_value(inner, row, at) <= exact_value(outer, row, t)


def check_unknown_features():
    """A feature with no finite range leaves no bound, whatever its stand-in gives."""
    zero = torch.zeros(1, 1, dtype=torch.float64)
    enclosure = AffineEnclosure(zero.repeat(1, 2)[..., None], 1 / zero, zero, 1 / zero)
    back, outer = (
        Substitution(enclosure, zero[0].long()),
        Polynomial.of_constant(zero[0], 1),
    )
    assert back(outer).constant == back.floor(outer) == -math.inf


def check_waves(made, boxes):
    return assert_lies_below(WaveTaylor(made.waves)(boxes), made, boxes)


def check_points(made, boxes):
    """The range at a point holds its exact value."""
    ends = (end.tolist() for end in made.leaf.range_at(boxes.lower, boxes.case))
    for x, low, high in zip(boxes.lower.tolist(), *ends, strict=True):
        assert low <= made.exact([*map(arb, x)]) <= high


def check_features(seed, name, kernel, style="plain", count=20):
    """Check every stage from both sides, and return how many polynomials were finite."""
    made = OfFeatures(seed, name, kernel, style)
    boxes, checked = random_boxes(seed, made, count, (-9, 0.5)), 0
    check_affine(made, boxes)
    check_points(made, boxes)
    bounds = FeatureBounds(made.leaf, {1, -1})
    for stage in range(len(bounds.cascades[0])):
        for made.sign, under in bounds.under(stage, boxes).items():
            checked += assert_lies_below(under.polynomial, made, boxes)
    return checked


def order_of(under, made, width):
    """Return the power of a box's width by which a polynomial's error shrinks."""
    middles, errors = np.random.default_rng(0).uniform(size=(30, made.dim)), []
    for half in (width, width / 4):
        boxes = boxes_of(middles - half, middles + half)
        s = cube_points(boxes, made)
        truth = torch.tensor(made((boxes.center + boxes.half_width * s).numpy()))
        errors.append((truth - under(boxes)(s)).amax(0))
    return math.log((errors[0] / errors[1]).median(), 4)

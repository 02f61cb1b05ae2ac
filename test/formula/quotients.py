"""Random quotients with a removable singularity, or nearly one, against ball arithmetic.

Each is built from differences `G(a, b) - G(r, b)`, so both sides are zero at `a = r`.
"""

import math

import numpy as np
import torch
from flint import arb

from botorch_palm._formula.formula import Formula
from botorch_palm._formula.node import column
from botorch_palm._formula.poles import with_leading_poles
from botorch_palm._formula.trace import trace
from test import oracle  # noqa: F401, for its precision
from test.formula.checks import planes_by_box

NAN, _GUARD = arb("nan"), 2.0**-12


def _where(value, if_positive, otherwise):
    if isinstance(value, arb):
        return if_positive if value > 0 else otherwise if not value > -(2**-150) else NAN
    return torch.where(value > 0, if_positive, otherwise)


def _maximum(value, least):
    return value.max(arb(least)) if isinstance(value, arb) else value.clamp(least)


def _power(base, exponent):
    """Flint has no power of zero, and takes only an `int` for a whole number."""
    return base if isinstance(base, arb) and base == 0 and exponent > 0 else base**exponent


# Tensors and balls share these. Constants are floats that hold a short binary fraction.
_STEPS = [
    lambda u, v: u + v,
    lambda u, v: 0.5 + 3 * u,
    lambda u, v: u - 2 * v,
    lambda u, v: u * v,
    lambda u, v: u / v,
    lambda u, v: u / (1 + v * v),
    lambda u, v: u / (1 + u),
    lambda u, v: v * u.exp() / (u.exp() - 2),
    lambda u, v: u.exp(),
    lambda u, v: (-u * v).exp(),
    lambda u, v: u.log(),
    lambda u, v: u * v * (u + _GUARD).log(),
    lambda u, v: u**2 * _maximum(u, _GUARD).log(),
    lambda u, v: (1 + u).log(),
    lambda u, v: _power(u, 0.5),
    lambda u, v: u + _power(u, 0.5).sin(),
    lambda u, v: _power(3 * u + 1, 1.5),
    lambda u, v: u**2,
    lambda u, v: u**5,
    lambda u, v: (1 + u) ** -3,
    lambda u, v: u.sin(),
    lambda u, v: (3 * u).cos(),
    lambda u, v: u.tanh(),
    lambda u, v: 1 / (1 + (-u).exp()) if isinstance(u, arb) else u.sigmoid(),
    lambda u, v: abs(u),
    lambda u, v: u.erf(),
    lambda u, v: _where(v - 0.375, u, 2 * u * v),
]
# Each is zero at zero, to the order beside it.
_FLAT = [
    (lambda u: u, 1),
    (lambda u: u.exp() - 1 - u, 2),
    (lambda u: u - (1 + u).log(), 2),
    (lambda u: u.sin() - u * u.cos(), 3),
    (lambda u: u - u.tanh(), 3),
    (lambda u: (1 + u) ** -4 - 1 + 4 * u, 2),
    (lambda u: u / u.tanh() - 1, 2),
    (lambda u: 2 * u.cos() - 2 + u**2, 4),
]
# Each takes the two sides of the quotient, and `b`.
_QUOTIENTS = [
    *[lambda top, bottom, b: top / bottom] * 6,
    *[lambda top, bottom, b: bottom / top] * 2,
    lambda top, bottom, b: top / (bottom + _GUARD),
    lambda top, bottom, b: top / _maximum(bottom, _GUARD),
    lambda top, bottom, b: b / (1 / (bottom + _GUARD) + 1),
    lambda top, bottom, b: b / (1 / bottom + 1) + top / bottom,
    lambda top, bottom, b: (b - _power(b**2 + top, 0.5)) / bottom,
    lambda top, bottom, b: (b + _power(b**2 + top, 0.5)) / (bottom + _GUARD),
]
# Each may give one side a second root, at `b = 0`.
_FACTORS = [
    *[lambda u, b: u] * 4,
    lambda u, b: u * b,
    lambda u, b: u * b,
    lambda u, b: (u * b).sin(),
    lambda u, b: u * (b.exp() - 1),
]
_ROOTS = [
    *(lambda b, r=r: r + 0 * b for r in (0.0, 0.0, 1.0, 0.5)),
    lambda b: b,
    lambda b: 1 - 2 * b,
]
_POLES = [
    *(lambda a, b, p=p: a**p for p in (-1, -2, -5)),
    lambda a, b: 1 / _power(a, 0.5),
    lambda a, b: 1 / (a * b),
    lambda a, b: b / (3 * a) ** 3,
]
_BESIDE_POLES = [
    lambda a, b: a.log(),
    lambda a, b: (3 * a * a).log(),
    lambda a, b: (a / b).log() ** 2,
    lambda a, b: b - 0.375,
    lambda a, b: a.cos() / a,
    lambda a, b: 1 / b,
    lambda a, b: 1 / ((a * b).exp() - 1),
    lambda a, b: (a + a * a) ** -2,
    lambda a, b: b / (3 * a).tanh(),
    lambda a, b: (1 + 2 / a).log(),
    lambda a, b: 1 / (1 - a.cos()),
    lambda a, b: 1 / (a * a.log()),
]
_JOINS = [
    lambda u, v, b: u + v,
    lambda u, v, b: u - v,
    lambda u, v, b: 3 * (u - 0.375 * v),
    lambda u, v, b: (b - 1) * (u + v),
    lambda u, v, b: (u + b) ** 2 - v,
    lambda u, v, b: (u - b) ** 3 + v,
    lambda u, v, b: u * (v + 1),
    lambda u, v, b: u / (v * v + 1),
]
_EXPONENTS = [
    lambda a, b: 1 / a,
    lambda a, b: b / a,
    lambda a, b: (b - 0.375) ** 2 / (3 * a),
    lambda a, b: 1 / (a * b) ** 2,
    lambda a, b: (b + a) / _power(a, 0.5),
    lambda a, b: a.log() ** 2,
    lambda a, b: ((3 * a).log() - b) ** 2 / (1 + b * b),
    lambda a, b: b * (a * a).log() * (a * a).log() + (a / b).log(),
]
_OF_EXPONENTIALS = [
    *[lambda e, b: e] * 3,
    lambda e, b: e**-3,
    lambda e, b: 1 / (e - 1),
    lambda e, b: e / (b - 2 * e) ** 2,
    lambda e, b: _power(e, 0.5),
]
# Seldom drawn, and each with its root.
RARE = [
    (lambda a, b: (a.cos() - b.cos()) / (a - b), lambda b: b),
    (lambda a, b: (a.exp() - 1 - a - a * a / 2) / a**3 + b, lambda b: 0 * b),
    (lambda a, b: (a.log() - b.log()) / (a - b), lambda b: b),
    (lambda a, b: _where(a + 0.25, a, 2 * a * b) / a, lambda b: 0 * b),
    (lambda a, b: (a * b).sin() / (a * b + _GUARD), lambda b: 0 * b),
    (lambda a, b: (a - b * b) / (_power(a, 0.5) - b), lambda b: b * b),
    (lambda a, b: (a + 250).exp() / (1 + (b + 250).exp()), lambda b: b),
]


def _pick(rng, options):
    return options[rng.integers(len(options))]


def _random_function(rng):
    steps = [(_pick(rng, _STEPS), rng.integers(2 + n)) for n in range(rng.integers(3))]

    def function(a, b):
        values = [b, a]
        for step, other in steps:
            values.append(step(values[-1], values[other]))
        return values[-1]

    return function


def draw(seed):
    """Return a function of `a` and `b`, and the root as a function of `b`."""
    rng = np.random.default_rng(seed)
    root, above, below = _pick(rng, _ROOTS), _random_function(rng), _random_function(rng)
    flat, order = _pick(rng, _FLAT[: _pick(rng, (1, len(_FLAT)))])
    order += _pick(rng, (0, 0, 0, 0, 1, -1))
    miss = _pick(rng, (0, 0, 0, 0, 0, 2.0**-30))
    outer, divided = _random_function(rng), _pick(rng, _QUOTIENTS)
    over, under = _pick(rng, _FACTORS), _pick(rng, _FACTORS)

    def quotient(a, b):
        top = flat(above(a, b) - above(root(b), b)) + miss
        bottom = (below(a, b) - below(root(b), b)) ** order
        return outer(divided(over(top, b), under(bottom, b), b), b)

    return quotient, root


def check(seed):
    return check_quotient(*draw(seed), seed)


def check_extreme(seed):
    """Divide functions of huge or tiny exponentials, whose derivatives may underflow."""
    rng = np.random.default_rng(seed)
    above, below, divided = *(_random_function(rng) for _ in "ab"), _pick(rng, _QUOTIENTS)
    first = float(rng.uniform(-760, 720) / _pick(rng, (1, 2, 3, 5)))
    second = _pick(rng, (first, first, -first, 0.0))

    def quotient(a, b):
        u, v = (a + first).exp(), (b + second).exp()
        return divided(above(u, v), below(v, u), b)

    return check_quotient(quotient, lambda b: b, seed)


def check_decay(seed):
    """Multiply a pole at `a = 0` by a function of an exponential that may cancel it."""
    rng = np.random.default_rng(seed)
    pole, exponent = _pick(rng, _POLES), _pick(rng, _EXPONENTS)
    of_exponential, factor = _pick(rng, _OF_EXPONENTIALS), _random_function(rng)
    size = _pick(rng, (-1.0, -1.0, -0.0625, -30.0, 1.0, 0.25))

    def product(a, b):
        weight = factor(b, b + 1) + _GUARD  # Zero times an overflow would be no number.
        return weight * of_exponential((size * exponent(a, b)).exp(), b) * pole(a, b)

    return check_quotient(product, lambda b: 0 * b, seed)


def check_decaying_sum(seed):
    """Multiply a pole at `a = 0` by a sum of exponentials."""
    rng = np.random.default_rng(seed)
    pole, weight = _pick(rng, _POLES), _pick(rng, (1.0, -1.0, 0.25))
    first, second = (_pick(rng, _EXPONENTS) for _ in "ab")

    def product(a, b):
        return ((-first(a, b)).exp() + weight * (-3 * second(a, b)).exp()) * pole(a, b)

    return check_quotient(product, lambda b: 0 * b, seed)


def check_poles(seed):
    """Add up poles and logarithms of one root, within sums, products and powers."""
    rng = np.random.default_rng(seed)
    root = _pick(rng, _ROOTS)

    def draw_term(depth):
        if depth == 0 or rng.uniform() < 0.3:
            return _pick(rng, [*_POLES, *_POLES, *_BESIDE_POLES])
        join, left, right = _pick(rng, _JOINS), draw_term(depth - 1), draw_term(depth - 1)
        return lambda u, b: join(left(u, b), right(u, b), b)

    first, second = draw_term(2), draw_term(2)

    def total(a, b):
        u = a - root(b)
        return first(u, b) - 0.75 * second(u, b) + a

    return check_quotient(total, root, seed)


def check_quotient(function, root, seed=0, count=24):
    """No point is below the floor or a plane, on boxes on, beside and far from the root."""
    rng = np.random.default_rng(seed)
    leaves, example = [column(0), column(1)], torch.tensor([0.37, 0.61]).double()
    (node,) = trace(lambda x: function(*x), [(example, leaves)], "f")
    (node,) = with_leading_poles([node], example.new_tensor([[-9, -9], [9, 9]]))
    b = rng.choice([*rng.uniform(-1, 2, 5), 0.0, 0.0, 0.375, 1.0], count)
    aside = rng.choice([0, 0, 0, 1e-4, -0.02, 0.3, -1.0], count)
    middle = np.stack([root(b) + aside, b])
    steps = 10 ** rng.uniform(-7, 0, count) * rng.choice([0, 0.3, 1, 1], (2, 2, count))
    low, high = middle - steps[0], middle + steps[1]
    inner = low + rng.uniform(size=(4, 2, count)) * (high - low)
    corners = [low, high, np.stack([low[0], high[1]]), np.stack([high[0], low[1]])]
    points = np.concatenate([inner.clip(low, high), corners]).transpose(2, 0, 1).tolist()
    truths = [[function(*map(arb, point)) for point in box] for box in points]
    for sign in (1, -1):
        formula = Formula(sign * node, leaves, example.device)
        table = formula.enclose(torch.tensor(low), torch.tensor(high))
        floors, cutoff = formula.floor(table), _pick(rng, (math.inf, rng.normal()))
        planes = planes_by_box(formula, table, cutoff)
        for box, floor in enumerate(floors.tolist()):
            for (a, b), truth in zip(points[box], truths[box], strict=True):
                if not truth.is_finite():
                    continue
                assert not floor > sign * truth, (a, b, floor, sign * truth)
                for w, height, p, q in planes[box] if sign * truth <= cutoff else ():
                    claim = arb(p) * a + arb(q) * b + height - 1e-300  # For underflow.
                    assert not claim > w * sign * truth, (a, b, claim, sign * truth)
    return "bounded" if floors[aside == 0].isfinite().any() else "unbounded"


CHECKS = check, check_extreme, check_decay, check_decaying_sum, check_poles

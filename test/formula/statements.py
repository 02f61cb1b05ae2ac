"""Small objectives with jumps, poles and removable singularities, as users write them."""

import math

import numpy as np
import torch
from botorch.acquisition.objective import ConstrainedMCObjective

from test.stated_calls import COMPARISONS


def _intermediate(first, second, time):
    """The yield of B in A -> B -> C, from the two rate constants."""
    return first / (second - first) * ((-first * time).exp() - (-second * time).exp())


def _product(first, second):
    """The yield of C in the same reaction, after unit time."""
    return 1 - (second * (-first).exp() - first * (-second).exp()) / (second - first)


def _effectiveness(units, ratio):
    """That of a counterflow heat exchanger."""
    decay = (-units * (1 - ratio)).exp()
    return (1 - decay) / (1 - ratio * decay)


def _kremser(factor):
    return (factor**6 - factor) / (factor**6 - 1)


def _instalment(rate, term, guard=0):
    return rate * (1 + rate) ** term / ((1 + rate) ** term - 1 + guard)


def _heat_capacity(u):
    return u**2 * u.exp() / (u.exp() - 1) ** 2


def _shares(x):
    return x / (x.sum(-1, keepdim=True) + 1e-12)


def _bound_share(enzyme, inhibitor):
    """Morrison's equation for tight binding."""
    total = enzyme + inhibitor + 0.1
    return (total - (total**2 - 4 * enzyme * inhibitor).sqrt()) / (2 * enzyme)


# Each takes the mean and the point's columns.
SINGULAR = {
    "x log x": lambda y, x: y - (x * x.log()).sum(-1),
    "x log x, at zero": lambda y, x: y + 9 * (x * x.log2())[..., 0],
    "two-sided entropy": lambda y, x: (
        y - ((1 - x) * (1 - x).log() + x * (x / 3).log()).sum(-1)
    ),
    "mixing": lambda y, x: y - (x * (x / x.sum(-1, keepdim=True)).log()).sum(-1),
    "entropy of shares": lambda y, x: y + torch.special.entr(x / x.sum(-1, True)).sum(-1),
    "root times log": lambda y, x: y - x[..., 0].sqrt() * x[..., 0].log(),
    "xlogy": lambda y, x: y - torch.xlogy(x, x).sum(-1),
    "x to the x": lambda y, x: y + (x**x).sum(-1),
    "share": lambda y, x: y + x[..., 0] / (x[..., 0] + x[..., 1]),
    "weighted share": lambda y, x: y * x[..., 0] / (2 * x[..., 0] + x[..., 1] + x[..., -1]),
    "harmonic mean": lambda y, x: y + x[..., 0] * x[..., 1] / (x[..., 0] + x[..., 1]),
    "contrast": lambda y, x: y + (x[..., 0] - x[..., 1]) / (x[..., 0] + x[..., 1]),
    "direction": lambda y, x: y + x[..., 0] / x.norm(dim=-1),
    "ratio of norms": lambda y, x: y + x.norm(1, dim=-1) / x.norm(dim=-1),
    "inverse ratio of norms": lambda y, x: y + x.norm(dim=-1) / x.norm(1, dim=-1),
    "sin x over x": lambda y, x: y + (9 * x[..., 0]).sin() / x[..., 0],
    "sinc": lambda y, x: y + torch.sinc(3 * x[..., 0] - 1),
    "minus sinc": lambda y, x: y - 0.1 * torch.sinc(3 * x[..., 0] - 1),
    "saturation": lambda y, x: y + (1 - (-3 * x[..., 0]).exp()) / x[..., 0],
    "guarded saturation": lambda y, x: y + (1 - (-x.prod(-1)).exp()) / (x[..., 0] + 1e-9),
    "clamped saturation": lambda y, x: y - (-x.prod(-1)).expm1() / x[..., 0].clamp(1e-9),
    "x over expm1": lambda y, x: y + x[..., 0] / x[..., 0].expm1(),
    "series reaction": lambda y, x: y + ((-x).exp() - (-2 * x).exp())[..., 0] / x[..., 0],
    "intermediate": lambda y, x: y + _intermediate(*(0.1 + x).unbind(-1), 1 + y),
    "Arrhenius": lambda y, x: (
        y + _intermediate(*(1 - 1 / (1 + x * x.new_tensor([1, 2]))).exp().unbind(-1), 0.7)
    ),
    "logarithmic mean": lambda y, x: (
        y + (x[..., 0] - x[..., 1]) / ((x[..., 0] + 1) / (x[..., 1] + 1)).log()
    ),
    "difference of logarithms": lambda y, x: (
        y - (x + 1).log10().diff()[..., 0] / x.diff()[..., 0]
    ),
    "logarithm at one": lambda y, x: y + (x[..., 0] + 0.5).log() / (1 - 2 * x[..., 0]),
    "annuity": lambda y, x: y + (1 - (1 + x[..., 0]) ** -10) / x[..., 0] / 50,
    "annuity of any term": lambda y, x: (
        y + (1 - (1 + x[..., 0] / 5) ** -(1 + 9 * x[..., 1])) / x[..., 0]
    ),
    "guarded annuity": lambda y, x: (
        y + (1 - (1 + x[..., 0]) ** -(1 + 9 * x[..., 1])) / (x[..., 0] + 1e-12)
    ),
    "instalment": lambda y, x: y + _instalment(x[..., 0] / 5, 1 + 9 * x[..., 1]),
    "guarded instalment": lambda y, x: (
        y + _instalment(x[..., 0] / 5, 1 + 9 * x[..., 1], 1e-12)
    ),
    "guarded x over expm1": lambda y, x: y + x[..., 0] / (x[..., 0].exp() - 1 + 1e-12),
    "guarded entropy": lambda y, x: y - (_shares(x) * (_shares(x) + 1e-12).log()).sum(-1),
    "clamped entropy": lambda y, x: (
        y - (_shares(x) * _shares(x).clamp(1e-12).log())[..., 0]
    ),
    "ping-pong": lambda y, x: y + 9 * x.prod(-1) / (x.sum(-1) + x.prod(-1)),
    "steep logistic": lambda y, x: (
        y + (300 * x.diff()[..., 0]).exp() / (1 + (300 * x.diff()[..., 0]).exp())
    ),
    "guard that wins at zero": lambda y, x: (
        y + 9 * (-x[..., 0]).expm1() / (x[..., 0] + 1e-9)
    ),
    "Morrison": lambda y, x: y + _bound_share(*x.unbind(-1)),
    "slab with a root": lambda y, x: y + x[..., 0].sqrt().tanh() / x[..., 0].sqrt(),
    "product of a series reaction": lambda y, x: y + _product(*x.unbind(-1)),
    "heat exchanger": lambda y, x: y + _effectiveness(3 * x[..., 0], x[..., 1]),
    "Kremser": lambda y, x: y + _kremser(2 * x[..., 0]),
    "Box-Cox": lambda y, x: (
        y + ((x[..., 0] + 0.5) ** (2 * x[..., 1] - 1) - 1) / (2 * x[..., 1] - 1)
    ),
    "logarithmic mean with a constant": lambda y, x: (
        y + (50 * x[..., 0] - 20) / ((50 * x[..., 0] + 10) / 30).log() / 30
    ),
    "Langevin": lambda y, x: y + 1 / (3 * x[..., 0]).tanh() - 1 / (3 * x[..., 0]),
    "erf over x": lambda y, x: y + (3 * x[..., 0]).erf() / x[..., 0],
    "root over an increment": lambda y, x: y + x[..., 0] ** 1.5 / x[..., 0].expm1(),
    "third order": lambda y, x: y + (x[..., 0] - x[..., 0].tanh()) / x[..., 0] ** 3,
    "log1p over x": lambda y, x: (
        y + x[..., 0].log1p() / x[..., 0] + x[..., 1].tanh() / x[..., 1]
    ),
    "cosine over square": lambda y, x: y + (1 - x[..., 0].cos()) / x[..., 0] ** 2,
    "square over x": lambda y, x: y + (x[..., 0] ** 2 + x[..., 0]) / x[..., 0],
    "logarithmic mean at the origin": lambda y, x: (
        y - 9 * x.diff()[..., 0] / (x[..., 1] / x[..., 0]).log()
    ),
    "logarithms at the origin": lambda y, x: y - 9 * (x.diff() / x.log().diff())[..., 0],
    "mean of squares": lambda y, x: (
        y + (x**2).diff()[..., 0] / (x[..., 1] / x[..., 0]).log()
    ),
    "Arrhenius at zero": lambda y, x: (
        y + (-(1 + x[..., 1]) / x[..., 0]).exp() / x[..., 0] ** 2
    ),
    "heat kernel": lambda y, x: (
        y + (-((x[..., 0] + 0.2) ** 2) / x[..., 1]).exp() / x[..., 1].sqrt()
    ),
    "Planck": lambda y, x: (
        y + x[..., 0] ** -5 / (3 / (x[..., 0] * (x[..., 1] + 0.5))).expm1()
    ),
    "Planck as one fraction": lambda y, x: (
        y + 1 / (x[..., 0] ** 5 * (2 / x[..., 0]).expm1())
    ),
    "Einstein": lambda y, x: y + _heat_capacity((1 + x[..., 1]) / x[..., 0]),
    "log-normal": lambda y, x: (
        y + (-(((99 * x[..., 0]).log() - 3 - x[..., 1]) ** 2)).exp() / x[..., 0]
    ),
    "two exponentials": lambda y, x: (
        y + ((-1 / x[..., 0]).exp() - (-2 / x[..., 0]).exp()) / x[..., 0]
    ),
    "Lennard-Jones": lambda y, x: y - ((0.3 / x) ** 12 - (0.3 / x) ** 6).sum(-1),
    "log-likelihood": lambda y, x: (
        y - x[..., 0].log() - ((x[..., 1] + 0.2) / x[..., 0]) ** 2 / 2
    ),
    "poles of functions": lambda y, x: y + 1 / x[..., 0].expm1() - 0.2 / x[..., 0] ** 2,
    "squared logarithm": lambda y, x: y - x[..., 0].log() - (x[..., 0].log() + y) ** 2,
    "poles at a face": lambda y, x: y + 1 / (1 - x[..., 0]) - 0.1 / (1 - x[..., 0]) ** 2,
    "target": lambda y, x: (100 * (y - 0.99)).sigmoid() / (1 + (100 * (y - 1.01)).exp()),
    "weight of zero": lambda y, x: y + 0 * (x[..., 0] - 0.8).sqrt() + 0 / x[..., 1],
    "weights of zero": lambda y, x: y + (x - 0.8).log() @ x.new_tensor([0, 0.1]),
    "root at zero": lambda y, x: y - 3 * x.sqrt().sum(-1),
    "root's edge": lambda y, x: y - 3 * (x.sum(-1) - 1.2).sqrt(),
}
_SMOOTHED = ConstrainedMCObjective(lambda Z, X=None: Z[..., 0], [lambda Z: Z[..., 1] - 0.5])
JUMPING = {
    "a tariff under a budget": lambda y, x: torch.where(
        x[..., 0] * (1 + (hot := x[..., 0] > 0.6)) + x[..., 1] <= 1.5,
        y + 0.8 * hot.to(x),
        -9,
    ),
    "a charge on the mean": lambda y, x: (
        y - 0.4 * (on := (y > 0.45).to(x)) - 3 * (x[..., 0] + 0.25 * on > 0.71).to(x)
    ),
    "smoothed constraint": lambda y, x: _SMOOTHED(torch.stack([y, x.sum(-1) + y / 9], -1)),
    "minus infinity": lambda y, x: torch.where(x.sum(-1) <= 0.5, y, -math.inf),
    "no number": lambda y, x: torch.where(x.sum(-1) <= 0.5, y, math.nan),
    "step at the edge": lambda y, x: y - 2 * (x[..., 0] > 0).double(),
    "step beyond the edge": lambda y, x: (
        y + 5 * (x[..., 0] / 10 > 0.1) + 5 * (x.mean(-1) > 1)
    ),
    "fixed costs": lambda y, x: y - 1.1 * (x > 0).sum(-1),
    "count": lambda y, x: torch.where((x != 0).sum(-1) <= 1, y, y - 5),
    "equality": lambda y, x: y + (x[..., 0] == 0.7).double() * 2,
    "equal columns": lambda y, x: torch.where(x[..., 0] + x[..., 1] == 1.1, y + 2, y),
    "changes": lambda y, x: y - 2 * ((x - 0.3).abs() > 0).sum(-1),
    "one point": lambda y, x: y - 5 * ((x - 0.7).square().sum(-1) > 0),
    "either way": lambda y, x: y + (x[..., 0] > x[..., 1]) + (x[..., 1] > x[..., 0]),
    "two cones": lambda y, x: (
        y - 9 * x.sum(-1) + (x[..., 0] > 2 * x[..., 1]) + (x[..., 1] > x[..., 0])
    ),
    "ratio at its pole": lambda y, x: (
        y - 9 * x[..., 1] - 9 * ((x[..., 0] + 1) / x[..., 1] > 4)
    ),
    "ratio to a product": lambda y, x: y - 9 * x[..., 1] + 9 * (1 / (2 * x.prod(-1)) < 4),
    "mean over a column": lambda y, x: y - 9 * x[..., 1] - 9 * ((y + 1) / x[..., 1] > 4),
    "logarithm of zero": lambda y, x: y - 9 * x[..., 0] - 9 * (x[..., 0].log() < -1),
    "zero over zero": lambda y, x: y - 9 * x.sum(-1) - 5 * (x[..., 0] / x[..., 1] >= 0),
    "two infinities": lambda y, x: (
        y - 9 * x.sum(-1) - 5 * (x.log().diff()[..., 0].tanh() > -2)
    ),
    "sine of infinity": lambda y, x: y - 9 * x[..., 0] - 5 * (x[..., 0].log().sin() > -2),
    "one to infinity": lambda y, x: y - (1 + x[..., 0]) ** (1 / x[..., 0]),
    "inequality": lambda y, x: torch.where(x[..., 0] != 0.3, y, y - 2),
    "number times comparison": lambda y, x: y - 0.3 * (x[..., 0] > 0.2) - 0.1 * (y > 1),
    "sum of steps": lambda y, x: y + (0.3 * (x[..., 0] > 0.4) + 0.7 * (x[..., 1] > 0.45)),
    "penalty by where": lambda y, x: torch.where(x.sum(-1) < 1.2, y - 1e6, y),
    "penalty by clamp": lambda y, x: y - 1e6 * (1.2 - x.sum(-1)).clamp(min=0),
    "penalty by mask": lambda y, x: y - 1e6 * (x.sum(-1) < 1.2) * (1.2 - x.sum(-1)),
    "masks": lambda y, x: (x.sum(-1) > 1.1) * (y + 1) + (x.sum(-1) <= 1.1) * y,
    "nested steps": lambda y, x: torch.where(
        x[..., 0] > 0.4, torch.where(x[..., 1] > 0.45, y + 1, y - 1), y
    ),
    "step in the mean": lambda y, x: torch.where(y > 1, y - 9, y) - x.sum(-1),
    "guarded logarithm": lambda y, x: (
        y - torch.where(x > 0, x * torch.where(x > 0, x, 1).log(), 0).sum(-1)
    ),
}
UNBOUNDED = {
    "pole at the edge": lambda y, x: y + 1 / x[..., 0],
    "pole inside": lambda y, x: y / (x.sum(-1) - 0.77),
    "logarithm": lambda y, x: y - x[..., 0].log(),
    "pole in the mean": lambda y, x: 1 / (y - 0.5),
}
# At some tenths, rounding decides each of these.
TIES = {
    "sum": lambda y, x: y + (x[..., 0] + x[..., 1] > 0.7),
    "difference": lambda y, x: torch.where(x[..., 0] - x[..., 1] >= 0.2, y, y - 3),
    "quotient": lambda y, x: y + (x[..., 0] / 10 > 0.03) - 2.0 * (3 * x[..., 1] <= 0.9),
    "product": lambda y, x: torch.where(x.prod(-1) < 0.12, y + 2, y),
    "mean": lambda y, x: y + (x.mean(-1) == 0.3),
    "signed product": lambda y, x: y + ((x[..., 0] - 0.5) * (0.3 - x[..., 1]) >= 0.02),
    "square": lambda y, x: y + ((x[..., 0] - 0.5) ** 2 > 0.04),
    "distance": lambda y, x: y + ((x[..., 0] - 0.5).abs() / (x[..., 1] - 2) < -0.2),
    "root": lambda y, x: torch.where(x.norm(dim=-1) <= 0.5, y, y + 2),
    "logarithm": lambda y, x: y + ((10 * x[..., 0]).log() >= math.log(3)),
    "in float32": lambda y, x: y + (x.float().sum(-1) > 0.9),
    "choice": lambda y, x: y + ((x[1] + 0.2).where(x[0] < 0.5, 0.9 - x[1]) > 0.5),
    "cap": lambda y, x: y + (x[0].where(x[0] <= 0.3, 0.3) + x[1] >= 0.7),
    "gated": lambda y, x: y + (x[0] * (x[1] > 0.1) == 0.8),
    "gated by a root": lambda y, x: y + (x[0] * ((x[1] - 0.3).sqrt() <= 0.8) >= 0.6),
    "fixed charge": lambda y, x: (
        y - 0.4 * (on := (x[1] > 0.4).to(x)) - 3 * (x[0] + 0.2 * on > 0.7).to(x)
    ),
    "step": lambda y, x: y + (x[1] - 0.2 * (x[0] > 0.4).to(x) > 0.5),
}

_STEPS = [
    lambda a, b, c: a + b,
    lambda a, b, c: a - 2 * b + 0.5,
    lambda a, b, c: a * b,
    lambda a, b, c: a / b,
    lambda a, b, c: a / (a + b),
    lambda a, b, c: a * b.log(),
    lambda a, b, c: a * a.log(),
    lambda a, b, c: a.sqrt(),
    lambda a, b, c: a**2,
    lambda a, b, c: 1 - (-a).exp(),
    lambda a, b, c: a.sin() / b,
    lambda a, b, c: a.maximum(b).abs(),
    lambda a, b, c: torch.where(a > 0.5, b, c),
    lambda a, b, c: torch.where(a >= b, c + 2 * (a - b), c),
    lambda a, b, c: torch.where(a > 0, b, math.nan),
    lambda a, b, c: (a > b) * c + (a <= b) * a,
    lambda a, b, c: c - (a > 0.25) * (a - 0.25),
]


def random_function(seed):
    """A few steps, each on the last value and earlier ones, so that parts are shared."""
    rng, count = np.random.default_rng(seed), 2 + seed % 4
    steps = [
        (
            _STEPS[rng.integers(len(_STEPS))],
            rng.permutation([-1, *rng.integers(3 + n, size=2)]),
        )
        for n in range(count)
    ]

    def function(y, x):
        values = [y, x[0], x[1]]
        for step, places in steps:
            values.append(step(*(values[place] for place in places)))
        return values[-1]

    return function


# From two values and two conditions to a value.
_WITH_CONDITIONS = (
    lambda a, b, p, q: a.where(p, b),
    lambda a, b, p, q: a.where(p, 0.4),
    lambda a, b, p, q: (a + 0.2).where(p | q, a),
    lambda a, b, p, q: a - 0.3 * p.to(a),
    lambda a, b, p, q: a * p,
    lambda a, b, p, q: a * (p & q) + b * ~p,
    lambda a, b, p, q: a + b,
    lambda a, b, p, q: a * b,
    lambda a, b, p, q: 1 - a,
    lambda a, b, p, q: (a - b).abs(),
    lambda a, b, p, q: a.clamp(0.2, 0.7),
    lambda a, b, p, q: (a - 0.3).sqrt(),
    lambda a, b, p, q: 0.1 / (a - 0.5),
)


def random_comparisons(seed):
    """Comparisons of columns with ties on tenths, which read each other and are shared."""

    def function(y, x):
        rng, values, conditions = np.random.default_rng(seed), [x[0], x[1]], []

        def pick(options):
            return options[rng.integers(len(options))]

        for is_comparison in (True, *(rng.uniform(size=3 + seed % 6) < 0.35), True):
            a, b = pick([values[-1], pick(values)]), pick(values)
            if is_comparison:
                limit = int(rng.integers(11)) / 10
                conditions.append(pick(COMPARISONS)(a, pick([limit, limit, b])))
            else:
                step = pick(_WITH_CONDITIONS)
                values.append(step(a, b, pick(conditions), pick(conditions)))
        charges = (pick([0, 0, 1, -0.4]) * own.to(x) for own in conditions[:-1])
        return y + conditions[-1] + sum(charges)

    return function

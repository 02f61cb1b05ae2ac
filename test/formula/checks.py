"""Each rule against ball arithmetic, shared by the tests, the mutants and the soak."""

import itertools
import math

import numpy as np
import torch
from flint import arb

from botorch_palm._formula import arithmetic, branches, curves, gaussian, limits, secants
from botorch_palm._formula import node as nodes
from botorch_palm._formula.formula import Formula
from botorch_palm._formula.node import apply, column
from botorch_palm._formula.simplification import Simplifier
from test import oracle

NAN = arb("nan")


def power(p):
    def exact(t):
        return t ** int(p) if p % 1 == 0 else arb(0) if t == 0 and p > 0 else t ** arb(p)

    return lambda x: apply(curves.Power(p), x), exact


def complement_power(p):
    return (
        lambda x: apply(curves.ComplementPower(p), x.clamp(0, 1)),
        lambda t: arb(1) if t >= 1 else -(p * (-t.max(0)).log1p()).expm1(),
    )


def curve(name, *fields, module=curves):
    return lambda *args: apply(getattr(module, name)(*fields), *args)


def secant(name, exact):
    return curve("Secant", name, module=secants), lambda t: exact(t) / t


def remainder(fields, order, exact):
    """Inputs are scaled, so that most ranges are within the series' radius."""

    def build(t):
        rule = (secants.PowerSecant if len(fields) > 1 else secants.Secant)(*fields)
        return apply(secants.Remainder(rule, order), t / 16)

    return build, lambda t: exact(t / 16) / (t / 16) ** (order + 1)


def simplified(function, exact=None):
    """Nodes and balls share their operators, so one function mostly serves for both."""
    return lambda *args: Simplifier().simplified([function(*args)])[0], exact or function


def sine(x, is_cosine=False):
    return apply(curves.Wave(is_cosine), x)


def general_power(a, b):
    if a > 0:
        return a**b
    return a ** int(float(b)) if float(b) % 1 == 0 and (a != 0 or b >= 0) else NAN


# How to build each expression, and its value in balls. Rules are looked up when it is
# built, so that a mutant can stand in.
CASES = {
    "sum": (
        lambda a, b, c: nodes.weighted_sum([a, b, c], [0.1, -3, 1]),
        lambda a, b, c: 0.1 * a - 3 * b + c,
    ),
    "plain sum": (lambda a, b, c: nodes.total([a, b, c]), lambda a, b, c: a + b + c),
    "difference": (lambda a: 1 - a, lambda a: 1 - a),
    "product": (curve("Product", module=arithmetic), lambda a, b: a * b),
    **{f"power {p}": power(p) for p in (2.0, 3.0, 4.0, -1.0, -2.0, 0.5, -0.5, 1.7)},
    **{f"complement power {p}": complement_power(p) for p in (0.4, 1.0, 2.5)},
    "exp": (curve("Exp"), arb.exp),
    "log": (curve("Log"), arb.log),
    "sin": (curve("Wave", False), arb.sin),
    "cos": (curve("Wave", True), arb.cos),
    "tanh": (curve("Tanh"), arb.tanh),
    "sigmoid": (curve("Sigmoid"), lambda t: 1 / (1 + (-t).exp())),
    "erf": (curve("Erf"), arb.erf),
    "erf's tail": (curve("ErfTail"), lambda t: (-t).erfc()),
    "abs": (curve("Abs", module=branches), abs),
    "maximum": (curve("Maximum", module=branches), lambda a, b, c: a.max(b).max(c)),
    "greater": (curve("Greater", False, module=branches), lambda a, b: arb(a > b)),
    "at least": (curve("Greater", True, module=branches), lambda a, b: arb(a >= b)),
    "where": (
        lambda a, b: curve("Where", module=branches)(
            curve("Greater", False, module=branches)(curve("Log")(a), -50), a**0.5, b
        ),
        lambda a, b: a.sqrt() if a.log() > -50 else b,
    ),
    "any power": (lambda a, b: a**b, general_power),
    "quotient": (lambda a, b: a / (1 - b), lambda a, b: a / (1 - b)),
    "shared": (
        lambda a, b: (a * b).exp() - 2 * (a * b) + a,
        lambda a, b: (a * b).exp() - 2 * a * b + a,
    ),
    "desirability": (
        lambda a, b: (a.clamp(0, 2) * nodes.maximum([b, 0.1 * a, 0])) ** 0.5,
        lambda a, b: (a.max(0).min(2) * b.max(0.1 * a).max(0)).sqrt(),
    ),
    "log cdf": (curve("LogCdf", module=gaussian), oracle.log_cdf),
    "log improvement": (
        lambda m, s: curve("LogImprovement", module=gaussian)(m, nodes.maximum([s, 1e-6])),
        lambda m, s: oracle.log_improvement(m, s.max(arb(1e-6))),
    ),
    "log probability": (
        lambda m, s: curve("LogProbability", module=gaussian)(m, nodes.maximum([s, 1e-6])),
        lambda m, s: oracle.log_cdf(m / s.max(arb(1e-6))),
    ),
}
# These rules only give bounds, so they have no gradient.
LIMITS = {
    "entropy": (curve("Entropy", module=limits), lambda t: -t * t.log()),
    "decay": (curve("Decay", module=limits), lambda t: t * t.exp()),
    "sin over t": secant("sin", arb.sin),
    "tanh over t": secant("tanh", arb.tanh),
    "erf over t": secant("erf", arb.erf),
    "expm1 over t": secant("expm1", arb.expm1),
    "log1p over t": secant("log1p", arb.log1p),
    **{
        f"power {p} over t": (
            curve("PowerSecant", "power", p, module=secants),
            lambda t, p=p: (p * t.log1p()).expm1() / t,
        )
        for p in (-10.0, 0.5, 5.0)
    },
    "sin's remainder": remainder(["sin"], 2, lambda t: t.sin() - t),
    "tanh's remainder": remainder(["tanh"], 1, lambda t: t.tanh() - t),
    "erf's remainder": remainder(["erf"], 2, lambda t: t.erf() - 2 * t / arb.pi().sqrt()),
    "exp's remainder": remainder(["expm1"], 2, lambda t: t.expm1() - t - t * t / 2),
    "log's remainder": remainder(["log1p"], 1, lambda t: t.log1p() - t),
    "power's remainder": remainder(["power", -3.0], 1, lambda t: (1 + t) ** -3 - 1 + 3 * t),
}
STEPS = {
    "rounded": (
        curve("Rounded", torch.float32, module=branches),
        lambda t: arb(float(np.float32(float(t)))),
    ),
}
BINARY = {
    "share": (curve("Share", module=limits), lambda a, b: abs(a / (a + b))),
    "step": (
        lambda a, b: nodes.where(nodes.greater(a + b, 0.1), a * b, b - 3),
        lambda a, b: a * b if a + b > 0.1 else b - 3,
    ),
    "ruled out": (
        lambda a, b: nodes.where(nodes.greater(a, -b), a.exp() - b, math.nan),
        lambda a, b: a.exp() - b if a > -b else NAN,
    ),
    "root's edge": (lambda a, b: b - (a + b) ** 0.5, lambda a, b: b - (a + b).sqrt()),
    "x log x": simplified(lambda a, b: b * a * (a / 3).log()),
    "mixing": simplified(lambda a, b: a * (a / (a + b)).log()),
    "contrast": simplified(lambda a, b: (a - b) / (a + 2 * b)),
    "harmonic mean": simplified(lambda a, b: a * b / (a + b)),
    "direction": simplified(
        lambda a, b: a / (a**2 + b**2) ** 0.5, lambda a, b: a / (a * a + b * b).sqrt()
    ),
    "factor cancels": simplified(lambda a, b: (a**2 + a * b) / a),
    "saturation": simplified(lambda a, b: b * (1 - (-3 * a).exp()) / a),
    "tiny term": simplified(lambda a, b: (1 - (-a * b).exp()) / (a + 1e-9)),
    "tiny clamp": simplified(
        lambda a, b: a * b / a.clamp(1e-4), lambda a, b: a * b / a.max(arb(1e-4))
    ),
    "over an increment": simplified(lambda a, b: a * b / (1 - (3 * a).exp())),
    "two exponentials": simplified(lambda a, b: ((-a).exp() - (a * b).exp()) / a),
    "logarithmic mean": simplified(lambda a, b: (a - b) / (a / b).log()),
    "difference of logarithms": simplified(
        lambda a, b: (a.log() - (b + 1).log()) / (b - a + 1)
    ),
    "series reaction": simplified(
        lambda a, b: a / (b - a) * ((-3 * a * b).exp() - (-3 * b * b).exp())
    ),
    "common factor": simplified(lambda a, b: (a * a - 2 * a * b) / (4 * b - 2 * a)),
    "no common factor": simplified(lambda a, b: (a * a - 2 * a * b) / (3 * b - 2 * a)),
    "annuity": simplified(lambda a, b: b * (1 - (1 + a) ** -4) / a),
    "both ways": simplified(
        lambda a, b: (
            nodes.greater(a, b) + 2 * nodes.greater(b, a) - 5 * nodes.greater(a, b, True)
        ),
        lambda a, b: arb((a > b) + 2 * (b > a) - 5 * (a >= b)),
    ),
    "cosine over square": simplified(
        lambda a, b: (1 - sine(a * b, True)) / a**2,
        lambda a, b: (1 - (a * b).cos()) / (a * a),
    ),
    "cosine over a sum": simplified(
        lambda a, b: (1 - sine(a, True)) / (a * a + b * b),
        lambda a, b: (1 - a.cos()) / (a * a + b * b),
    ),
    "guarded cosine": simplified(
        lambda a, b: (1 - sine(a * b, True)) / (a**2 + 1e-9),
        lambda a, b: (1 - (a * b).cos()) / (a * a + 1e-9),
    ),
    "sine over x": simplified(lambda a, b: sine(a * b) / a, lambda a, b: (a * b).sin() / a),
    "masks": simplified(
        lambda a, b: nodes.greater(a, b) * a.exp() + nodes.greater(b, a, True) * (a * b),
        lambda a, b: a.exp() if a > b else a * b,
    ),
    "kink of a root": simplified(
        lambda a, b: nodes.where(nodes.greater(a**0.5, b), 3 * b - 2 * a**0.5, b),
        lambda a, b: 3 * b - 2 * a.sqrt() if a.sqrt() > b else b,
    ),
    "kink by where": simplified(
        lambda a, b: nodes.where(nodes.greater(a, 2 * b), 3 * b - a, b),
        lambda a, b: 3 * b - a if a > 2 * b else b,
    ),
}
CASES |= LIMITS | STEPS | BINARY
ARITY = {"product": 2, "maximum": 3, "greater": 2, "at least": 2, "sum": 3, "plain sum": 3}
ARITY |= dict.fromkeys(["where", "any power", "quotient", "shared", "desirability"], 2)
ARITY |= dict.fromkeys(["log improvement", "log probability", *BINARY], 2)


def compiled(name, sign=1):
    inputs = [column(index) for index in range(ARITY.get(name, 1))]
    return Formula(sign * CASES[name][0](*inputs), inputs, torch.device("cpu"))


def random_ranges(rng, arity, count):
    """Ranges of all sizes, of which many end at or hold a pole, a kink or a crest."""
    shape = arity, count
    special = rng.choice([0.0, 0.0, 1.0, -1.0, 2.0, math.pi / 2, math.pi], shape)
    start = np.where(
        rng.uniform(size=shape) < 0.4,
        special,
        rng.normal(size=shape) * 10 ** rng.uniform(-2, 1.5, shape),
    )
    below, above = 10 ** rng.uniform(-9, 1.5, (2, *shape)) * (
        rng.uniform(size=(2, *shape)) > 0.25
    )
    wide = rng.uniform(size=shape) < 0.5
    below, above = (
        np.where(wide & (x > 0), rng.uniform(0, 2, shape), x) for x in (below, above)
    )
    return torch.tensor(start - below), torch.tensor(start + above)


def planes_by_box(formula, table, cutoff):
    """List each plane below a multiple of the formula: that weight, a constant, slopes."""
    planes = zip((1, 0), formula.planes(table, cutoff), strict=True)
    rows = [
        torch.stack([torch.full_like(constant, weight), constant, *slopes])
        for weight, (slopes, constant) in planes
    ]
    return torch.cat(rows, 1).permute(2, 1, 0).tolist()


def check_rule(name, seed, count=40):
    """No corner or inner point is outside the range, or below a plane. Count the planes."""
    rng, exact, checked = np.random.default_rng(seed), CASES[name][1], 0
    low, high = random_ranges(rng, ARITY.get(name, 1), count)
    for sign in (1, -1):
        formula = compiled(name, sign)
        table = formula.enclose(low, high)
        floor = formula.floor(table).tolist()
        cutoff = math.inf if seed % 4 == 0 else sign * rng.uniform(-0.5, 1.5)
        planes = planes_by_box(formula, table, cutoff)
        for box in range(count):
            ends = list(zip(low[:, box].tolist(), high[:, box].tolist(), strict=True))
            inner = [
                [min(max(t, a), b) for t in (rng.uniform(a, b), a / 2 + b / 2, 0.0)]
                for a, b in ends
            ]
            for point in [*itertools.product(*ends), *zip(*inner, strict=True)]:
                truth = sign * exact(*map(arb, point))
                if not truth.is_finite():
                    continue
                assert not floor[box] > truth, (name, sign, ends, point)
                for weight, constant, *slope in planes[box] if truth <= cutoff else ():
                    if math.isfinite(constant):
                        claim = sum(
                            (arb(a) * t for a, t in zip(slope, point, strict=True)),
                            arb(constant),
                        )
                        assert not claim > weight * truth, (name, sign, ends, point, cutoff)
                        checked += 1
    return checked

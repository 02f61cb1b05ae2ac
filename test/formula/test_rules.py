"""No rule's range or line is ever on the wrong side, and a broken rule is noticed."""

import math

import pytest
import torch
from flint import arb

from botorch_palm._formula import (
    arithmetic,
    branches,
    cancellation,
    curves,
    decays,
    formula,
    gaussian,
    increments,
    limits,
    orders,
    poles,
    secants,
    simplification,
    slopes,
)
from botorch_palm._formula.node import column
from test.formula import checks, quotients
from test.mutation import mutate

SMOOTH = [
    name for name in checks.CASES if name not in ("greater", "at least", *checks.STEPS)
]


@pytest.mark.parametrize("name", checks.CASES)
def test_ranges_and_planes_hold(name):
    assert sum(checks.check_rule(name, seed) for seed in range(4)) > 100


def middles(name):
    shape = checks.ARITY.get(name, 1), 20
    return 0.2 + 0.5 * torch.rand(shape, dtype=torch.float64)


@pytest.mark.parametrize("name", [name for name in SMOOTH if name not in checks.LIMITS])
def test_values_and_gradients(name):
    x, step = middles(name), arb(1e-20)
    values, gradients = checks.compiled(name).value_and_gradient(x)
    for point, value, gradient in zip(x.T.tolist(), values, gradients.T, strict=True):
        exact = checks.CASES[name][1](*map(arb, point))
        assert float(value) == pytest.approx(float(exact), abs=1e-12)
        for index, slope in enumerate(gradient):
            moved = [arb(t) + step * (n == index) for n, t in enumerate(point)]
            change = (checks.CASES[name][1](*moved) - exact) / step
            assert float(slope) == pytest.approx(float(change), abs=1e-9)


@pytest.mark.parametrize("name", SMOOTH)
def test_a_plane_errs_at_second_order(name):
    compiled, x, errors = checks.compiled(name, -1), middles(name), []
    for half in (1e-3, 1e-4):
        (slopes, constant), _ = compiled.planes(
            compiled.enclose(x - half, x + half), math.inf
        )
        plane = constant[0] + (slopes[:, 0] * x).sum(0)
        errors.append(float((compiled.value(x) - plane).median()))
    assert errors[1] < max(errors[0] / 50, 1e-11)


@pytest.mark.parametrize("name", ["logarithmic mean", "series reaction"])
def test_a_plane_is_close_right_beside_a_removable_singularity(name):
    compiled, x = checks.compiled(name), torch.tensor([[0.5], [0.503]], dtype=torch.float64)
    (slopes, constant), _ = compiled.planes(compiled.enclose(x - 1e-3, x + 1e-3), math.inf)
    assert 0 < compiled.value(x) - constant[0] - (slopes[:, 0] * x).sum(0) < 1e-4


def test_a_pole_at_the_edge_keeps_its_sign():
    low, high = torch.tensor([[[1.0], [0.9]], [[2.0], [1.0]]], dtype=torch.float64)
    compiled = checks.compiled("quotient")
    assert float(compiled.floor(compiled.enclose(low, high))) == pytest.approx(10)


def test_a_box_outside_the_domain_is_ruled_out():
    low, high = torch.tensor([[[-2.0]], [[-1.0]]], dtype=torch.float64)
    for name in ("log", "power 0.5"):
        compiled = checks.compiled(name)
        assert compiled.floor(compiled.enclose(low, high)) == math.inf


MUTANTS = [
    (arithmetic, "difference", "least - gamma(2) * least.abs()", "least"),
    (arithmetic, "plain sum", "len(low) > 2", "False"),
    (arithmetic, "product", " - weight.abs() * error", ""),
    (arithmetic, "product", "outward(corners, corners, gamma(2))", "(corners, corners)"),
    (curves, "exp", "outward(least, most, FUNCTION_ERROR)", "outward(least, most, 0)"),
    (curves, "log", "_concave(low)\n\n    def within", "_convex(low)\n\n    def within"),
    (curves, "power 2.0", "[*ends, left, right]", "[*ends]"),
    (
        curves,
        "power -2.0",
        ".masked_fill_(pole, -torch.inf)",
        ".masked_fill_(pole, 0) * -1",
    ),
    (curves, "power 3.0", "p * (p - 1)", "p / 2"),
    (curves, "sin", "most.where(misses(crest), 1.0)", "most"),
    (curves, "cos", "(-most, -least)", "(least, most)"),
    (curves, "tanh", "0.77", "0.1"),
    (curves, "sigmoid", "0.0963", "0.005"),
    (branches, "abs", "2 * intercept[0]", "intercept[0]"),
    (branches, "maximum", "intercepts.sum(0) + ", ""),
    (branches, "greater", "a >= b if self.or_equal else a > b", "a >= b"),
    (branches, "where", " & (defined == ALWAYS)", " | (defined == MAYBE)"),
    (branches, "where", "x.low[1:].masked_fill(is_void, torch.inf).amin(0)", "x.low[1]"),
    (branches, "step", "most <= least.flip(0)", "least <= least.flip(0)"),
    (branches, "step", "is_above.flip(0).to(slopes) - ", "-is_above.flip(0).to(slopes) + "),
    (
        branches,
        "rounded",
        "(self.value(x.low), self.value(x.high))",
        "(x.low[0], x.high[0])",
    ),
    (curves, "root's edge", "-((own.defined == ALWAYS)", "((own.defined == ALWAYS)"),
    (curves, "erf", "0.968", "0.1"),
    (limits, "share", " - weight.abs() * error", ""),
    (limits, "share", "high.where(is_alike, torch.inf)", "high"),
    (limits, "entropy", "[low, high, crest]", "[low, high]"),
    (secants, "sin over t", "ROUND_UP / 2", "0"),
    (secants, "log1p over t", "2 / 3 / (1 + ", "0.1 / (1 + "),
    (secants, "exp's remainder", "ROUND_UP * size", "0 * size"),
    (secants, "log's remainder", "t.abs() <= self._radius", "t.abs() <= 9"),
    (secants, "power's remainder", "(f[1] - n) * f[n]", "(f[1] + n) * f[n]"),
    (cancellation, "x log x", "-1 / count", "1 / count"),
    (increments, "cosine over a sum", "as_node(-2)", "as_node(-1)"),
    (simplification, "masks", "where(opposite, 0, 1)", "where(opposite, 1, 0)"),
    (simplification, "kink by where", "ratio > 0", "ratio < 0"),
    (gaussian, "log improvement", "slope[0] / sigma[0]", "slope[1] / sigma[1]"),
    (gaussian, "log improvement", "(ends - rise * sigma).amin(0)", "ends[0]"),
    (gaussian, "log probability", "(values + error)[1].amax(0)", "(values + error)[1, 1]"),
    (formula, "sum", " - gamma(self._operands + 8) * size", " + 1e-14 * size"),
    (arithmetic, "sum", "(own.high, low, 1)", "(own.high, high, 1)"),
    (arithmetic, "desirability", "own.low / x.high.flip(0)", "own.low / x.low.flip(0)"),
    (curves, "power -2.0", "self.is_fractional or x.low >= 0", "True"),
    (branches, "desirability", "can.sum(0) == 1", "can.sum(0) > 0"),
]


@pytest.mark.parametrize(("module", "name", "old", "new"), MUTANTS, ids=range(len(MUTANTS)))
def test_a_broken_rule_is_caught(module, name, old, new, monkeypatch):
    mutate(module, old, new, monkeypatch)
    with pytest.raises(AssertionError):
        sum(checks.check_rule(name, seed, 100) for seed in range(12))


def check_rare_quotients():
    return [quotients.check_quotient(*q, seed) for q in quotients.RARE for seed in range(8)]


def test_rare_quotients_hold():
    assert set(check_rare_quotients()) == {"bounded"}


def test_random_quotients_hold_and_most_are_bounded():
    assert [*map(quotients.check, range(120))].count("bounded") > 60


def test_quotients_of_extreme_sizes_hold():
    assert [*map(quotients.check_extreme, range(120))].count("bounded") > 60


@pytest.mark.parametrize(
    ("module", "old", "new"),
    [
        (slopes, "Secant('expm1')), old]", "Secant('expm1')), new]"),
        (slopes, "product_of(g, slopes[1])", "product_of(f, slopes[1])"),
        (slopes, "1 - 2 * rule.is_cosine", "1"),
        (slopes, "rule.order + 1", "rule.order"),
        (slopes, "(value, 1.0)]", "(value, 2.0)]"),
        (orders, "Node((equal,), IfDefined())", "equal"),
        (orders, "Node((form,), IfDefined())", "form"),
        (orders, "(root, -weight)", "(root, weight)"),
        (orders, "[guarded_share(u, pair[1], args[0].rule)] * -exponent", "[]"),
        (orders, " or rule == IfDefined()", ""),
        (curves, "heights[:2] -= ", "_ = "),
    ],
)
def test_a_broken_cancellation_is_caught(module, old, new, monkeypatch):
    mutate(module, old, new, monkeypatch)
    with pytest.raises(AssertionError):
        [*check_rare_quotients(), *map(quotients.check, [*range(40), 144])]


def test_a_zero_of_very_high_order_is_left_as_it_is():
    assert quotients.check(20262) in ("bounded", "unbounded")


def test_exponentials_beside_poles_hold():
    assert [*map(quotients.check_decay, range(120))].count("bounded") > 90


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("Node((bounded,), IfDefined())", "bounded"),
        ("float(count / power)", "1.0"),
        ("product_of(t, inverse)", "t"),
        ("float(-count)", "float(count)"),
        ("product.over(base) * _factors(term)", "product * _factors(term)"),
    ],
)
def test_a_broken_decay_is_caught(old, new, monkeypatch):
    mutate(decays, old, new, monkeypatch)
    with pytest.raises(AssertionError):
        [
            *map(quotients.check_decaying_sum, range(9)),
            *map(quotients.check_decay, range(120)),
        ]


def test_sums_of_exponentials_beside_poles_hold():
    assert [*map(quotients.check_decaying_sum, range(40))].count("bounded") > 30


def test_sums_of_poles_hold():
    """Most of them really have no lower bound. Plain intervals bound 14."""
    assert [*map(quotients.check_poles, range(120))].count("bounded") > 30


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("self._log_size: k}", "self._log_size: 0}"),
        ("float(-n)", "float(n)"),
        ("float(j / m)", "1.0"),
        ("own.size(power)", "own.size(1)"),
        ("Monomial(signs=(base,))", "Monomial()"),
        ("(rest, 1.0), ", ""),
        ("is_zero & differ", "is_zero | (x.high[2] < 1e-3)"),
    ],
)
def test_a_broken_sum_of_poles_is_caught(old, new, monkeypatch):
    mutate(poles, old, new, monkeypatch)
    with pytest.raises(AssertionError):
        [*map(quotients.check_poles, range(120))]


@pytest.mark.parametrize(("weight", "floor"), [(1, 0), (-1, math.inf)])
def test_a_sum_has_no_value_at_its_pole_only_if_the_signs_differ(weight, floor):
    a, box = column(0), torch.tensor([[0.0], [1.0]], dtype=torch.float64)
    (node,) = poles.with_leading_poles([(-(a**-2 + weight / a)).exp()], box)
    compiled = formula.Formula(node, [a], box.device)
    assert compiled.floor(compiled.enclose(box[:1], box[:1])) == pytest.approx(floor)


@pytest.mark.parametrize(("miss", "is_bounded"), [(0, True), (1e-15, False), (1e-9, False)])
def test_a_zero_cancels_a_pole_only_if_they_meet_but_for_rounding(miss, is_bounded):
    a = column(0)
    (node,) = simplification.Simplifier().simplified([(a - (1 / 3 + miss)) / (3 * a - 1)])
    compiled = formula.Formula(node, [a], torch.device("cpu"))
    ends = torch.tensor([[[0.3]], [[0.4]]], dtype=torch.float64)
    assert bool(compiled.floor(compiled.enclose(*ends)).isfinite()) == is_bounded

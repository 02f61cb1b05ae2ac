"""The soundness checks bite: each slight break in a bound makes one of them fail."""

from functools import partial

import pytest

from botorch_palm._bounding.algebra import (
    active_set,
    directed_tail,
    minimization,
    moments,
    reduction,
    square_roots,
    substitution,
    summation,
)
from botorch_palm._bounding.bounds import (
    analytic,
    dipole,
    directed_series,
    hermite,
    mixture,
    radial,
    series,
    shells,
    spheres,
    tangent,
    taylor,
    waves,
)
from botorch_palm._compiled import features as on_features
from botorch_palm._formula import curves, vector
from test.bounding import checks, features
from test.bounding.shells import check_shells, check_spheres
from test.mutation import mutate
from test.problems import STYLES, random_boxes, random_sum


def problems(kernels):
    for seed in range(16):
        for kernel in kernels:
            made = random_sum(seed, kernel, dim=1 + seed // 4 % 3, style=STYLES[seed % 4])
            yield seed, made


def estimator_check(name):
    for seed, made in problems(checks.MODULES[name][1]):
        for exponents in ((-12, -1), (-1.5, 0.5)):
            checks.check_estimator(name, made, random_boxes(seed, made, 60, exponents))


def minimization_check():
    for dim in range(1, 5):
        checks.check_minimization(0, dim)


def square_roots_check():
    for seed, dim in enumerate([1, 1, 2, 3, 13]):
        checks.check_square_roots(seed, dim)


def spheres_check():
    for seed, made in problems(["rbf", "matern32"]):
        for copies in (1, 2):
            check_spheres(made, seed, copies)


def shells_check():
    for seed, made in problems(["rbf", "matern52"]):
        check_shells(made, seed + 100 * (made.kernel == "rbf"), 1)
        if len(made.weights) == 1:
            check_shells(made, seed, 1, plain=True)


def affine_check():
    for seed, name in enumerate(features.FEATURES):
        made = features.OfFeatures(seed, name, "rbf")
        features.check_affine(made, random_boxes(seed, made, 30, (-12, 0.5)))


def substitution_check():
    features.check_unknown_features()
    for seed, sizes in enumerate([(1, 1), (2, 1), (3, 2)]):
        features.check_substitution(seed, *sizes)


def waves_check():
    for seed, sizes in enumerate([(1, 1), (2, 1), (13, 1), (2, 12), (1, 1, 1e6)]):
        made = features.Cosines(seed, *sizes)
        for exponents in ((-12, -1), (-1, 1)):
            features.check_waves(made, random_boxes(seed, made, 60, exponents))


def points_check():
    made = features.OfFeatures(0, "far", "rbf")
    features.check_points(made, random_boxes(0, made, 20, (-3, 0)))


CHECKS = {
    module: partial(estimator_check, name) for name, (module, _) in checks.MODULES.items()
}
CHECKS |= {square_roots: square_roots_check, spheres: spheres_check}
CHECKS |= dict.fromkeys((minimization, reduction), minimization_check)
CHECKS[directed_tail] = CHECKS[directed_series]
CHECKS |= dict.fromkeys((moments, summation), CHECKS[hermite])
CHECKS |= dict.fromkeys((radial, shells, active_set), shells_check)
CHECKS |= {vector: affine_check, curves: affine_check, substitution: substitution_check}
CHECKS |= {waves: waves_check, on_features: points_check}

MUTANTS = [
    (analytic, "torch.minimum(near, far)", "near"),
    (analytic, " - self.component.noise", ""),
    (
        tangent,
        "value.addcmul_(slope, shift, value=-1)",
        "value.addcmul_(slope, shift, value=-2)",
    ),
    (tangent, ".mul_(-2)", ".mul_(2)"),
    (tangent, " - 3 * self.component.noise", ""),
    (moments, "alpha=-1 / n", "alpha=-1"),
    (summation, "_plane_above(slopes, dim).neg_()", "_plane_above(slopes, dim)"),
    (summation, ".add(rises, alpha=ROUND_UP)", ""),
    (summation, "-= plane[1:]", "*= 0"),
    (summation, "[0, 1, 2]", "[0, 0, 0]"),
    (hermite, "(tangent, step, value=-1)", "(tangent, step, value=-2)"),
    (hermite, " - self._noise", " + 1e-13"),
    (mixture, "total.plus(remainder)", "total"),
    (mixture, "(low[3] + high)", "(low[3] + high / 4)"),
    (mixture, "head = kept * ", "head = 0 * "),
    (mixture, "value=-(-own.rate / 2) ** n", "value=-(own.rate / 2) ** n"),
    (series, "sag.sub_(growth).sub_(tail)", "sag.sub_(growth)"),
    (series, "sag.sub_(growth)", "(-growth)"),
    (series, ".add_(intercept)", ""),
    (series, "- chord * size", "- corner / 2 * size"),
    (series, "(corner / 2)", "corner"),
    (series, "excess.times(corner)", "excess"),
    (series, ".add_(self.component.noise)", ""),
    (directed_series, "growth.div_(2 * balance)", "growth.div_(4 * balance)"),
    (directed_series, "balance / -2", "balance / -4"),
    (directed_tail, "value=-self._theta", "value=-1"),
    (directed_tail, "x / 96 + 1 / 18", "x / 96 + 1 / 36"),
    (directed_tail, "total[0], value=-1", "total[0], value=1"),
    (directed_tail, "(1 - self._theta) / 2", "1 - self._theta"),
    (taylor, "polynomial.lowered(remainder)", "polynomial.lowered(remainder / 4)"),
    (taylor, "at(2 * geometry.half_width)", "at(geometry.half_width)"),
    (dipole, " + 3 * strength * steepness", ""),
    (dipole, "2 * net + ", ""),
    (reduction, "terms * -is_odd", "terms * 0"),
    (reduction, "+= terms.sum(0)", "+= 0"),
    (reduction, "most.sum(0).add_(margin", "most.amax(0).add_(margin"),
    (reduction, "unit / 2", "unit / 3"),
    (reduction, ".div_(repeats).rsqrt_()", ".rsqrt_()"),
    (reduction, "coefficients * is_odd", "coefficients * 0"),
    (reduction, "exponents.T / 4", "exponents.T / 5"),
    (square_roots, "low * high * scale", "high * high * scale"),
    (square_roots, "ROUND_UP / 2", "ROUND_UP / 3"),
    (square_roots, "1 / (2 * middle)", "1 / (3 * middle)"),
    (minimization, "weights.mul_(highest)", "weights.mul_(highest / 2)"),
    (minimization, "alpha=ROUND_UP", "alpha=0.5"),
    (minimization, " & (a + c + b > 0)", ""),
    (spheres, " - left_over", ""),
    (spheres, "exact - penalty", "exact"),
    (spheres, "_form(normals, pull)", "_form(normals, 4 * pull)"),
    (spheres, "@ torch.linalg.pinv(normals, rtol=1e-06)).clamp_(min=0)", "@ normals.T)"),
    (spheres, "(self._error + leak)", "self._error"),
    (spheres, ".square(), frame.bend)", ".square(), frame.bend.abs())"),
    (radial, "values[:-1]) - self.sags", "values[:-1])"),
    (radial, " + (offsets @ across).square().sum(-1)", ""),
    (shells, "-own_slope, -own_bend", "-own_slope, own_bend"),
    (shells, "RadialBound(component, -own_slope", "RadialBound(component, own_slope"),
    (shells, " / ROUND_UP - loss", " / ROUND_UP"),
    (shells, "above + gain", "above"),
    (
        active_set,
        "self.inequalities, matrix[is_active]",
        "self.inequalities, -matrix[is_active]",
    ),
    (active_set, "inward.diag()", "(-inward).diag()"),
    (active_set, "rows[:, columns] * lengthscale", "rows[:, columns] / lengthscale"),
    (vector, "errors[one.args].add_(", "errors[one.args].mul_(0).add_("),
    (vector, ".add_(gap)", ".add_(gap / 2)"),
    (vector, "gamma(len(slopes) + 8)", "0.0"),
    (vector, "-above.constant - least", "-above.constant + least"),
    (vector, ".sum(1).add_(error)", ".sum(1)"),
    (substitution, "pull.mul_(2)", "pull.mul_(1)"),
    (substitution, ".add_(hessian.abs_().mul_(error[:, None]).sum(-1))", ""),
    (substitution, " - margin", ""),
    (substitution, "hessian.add_(pairs).div_(2)", "hessian"),
    (substitution, "self._is_known & least", "least"),
    (curves, "self.exponent < 1", "self.exponent < 2"),
    (waves, "1 / 12 if", "1 / 24 if"),
    (waves, "else 1 / 3", "else 0"),
    (waves, "far + 16 * margin", "far / 2 + 16 * margin"),
    (waves, "far + 16 * margin", "far"),
    (on_features, "change += component.size *", "change += 0 *"),
]


@pytest.mark.parametrize(
    ("module", "old", "new"),
    MUTANTS,
    ids=lambda x: getattr(x, "__name__", x).split(".")[-1],
)
def test_a_broken_bound_is_caught(module, old, new, monkeypatch):
    mutate(module, old, new, monkeypatch)
    with pytest.raises(AssertionError):
        CHECKS[module]()


@pytest.mark.parametrize("module", CHECKS, ids=lambda module: module.__name__)
def test_the_same_check_passes_on_the_real_bound(module):
    CHECKS[module]()

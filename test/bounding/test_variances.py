"""The variance's bounds hold, shrink at their order, and fail when they are broken."""

import math

import numpy as np
import pytest

from botorch_palm._bounding.algebra import moments
from botorch_palm._bounding.bounds import point_kriging, series_kriging, termwise_kriging
from test.bounding import checks, variances
from test.mutation import mutate
from test.problems import boxes_of


@pytest.mark.parametrize(("name", "kernel"), variances.BOUNDS)
@pytest.mark.parametrize("style", variances.STYLES)
def test_the_variance_lies_between_the_quadratics(name, kernel, style):
    for dim in (1, 2, 4):
        posterior = variances.random_posterior(dim, kernel, dim, style)
        assert variances.check_variance(name, posterior, dim, 50) > 80


@pytest.mark.parametrize(("name", "kernel"), variances.BOUNDS)
def test_error_shrinks_at_the_stated_order(name, kernel):
    posterior = variances.random_posterior(0, kernel, 3, "plain")
    middles, errors = np.random.default_rng(9).uniform(size=(30, 3)), []
    for half in (0.004 * posterior.made.lengthscale, 0.001 * posterior.made.lengthscale):
        boxes = boxes_of(middles - half, middles + half)
        s = checks.cube_points(boxes, posterior.made)
        truth, (below, above) = (
            variances.values(posterior, boxes, s),
            variances.sides(name, posterior, boxes),
        )
        errors.append([(truth - below(s)).amax(0), (-truth - above(s)).amax(0)])
    orders = [math.log((a / b).median(), 4) for a, b in zip(*errors, strict=True)]
    expected = [3, 3] if name != "PointKriging" else [1 if "12" in kernel else 2, 2]
    assert orders == pytest.approx(expected, abs=0.25)


MUTANTS = [
    (
        series_kriging,
        "SeriesKriging",
        "cubic_majorant(cubic)",
        "(0 * cubic_majorant(cubic))",
    ),
    (
        series_kriging,
        "SeriesKriging",
        "2 * own * tails[2] + typical * tails[1]",
        "-typical * tails[1]",
    ),
    (series_kriging, "SeriesKriging", "(unexplained - gain)", "(-gain)"),
    (series_kriging, "SeriesKriging", "middle.constant + gain", "middle.constant"),
    (series_kriging, "SeriesKriging", "form[:, 1:, 1:] -= ", "form[:, 1:, 1:] += "),
    (series_kriging, "SeriesKriging", "inward + margin", "inward"),
    (termwise_kriging, "TermwiseKriging", " + cubic_majorant(total.cubic)", ""),
    (termwise_kriging, "TermwiseKriging", "constant - 2 * t0 * slope", "constant"),
    (termwise_kriging, "TermwiseKriging", "(rest + fit.missed)", "(fit.missed + 0)"),
    (
        termwise_kriging,
        "TermwiseKriging",
        ".addcmul_(b.abs().sum(1), from_constant)",
        " * -1",
    ),
    (termwise_kriging, "TermwiseKriging", " + margin, middle", ", middle"),
    (point_kriging, "PointKriging", " - excess", ""),
    (point_kriging, "PointKriging", "self._under(2 * weights", "self._under(2.1 * weights"),
    (moments, "SeriesKriging", "value=ROUND_UP / 2", "value=-ROUND_UP / 2"),
]


@pytest.mark.parametrize(("module", "name", "old", "new"), MUTANTS, ids=range(len(MUTANTS)))
def test_a_broken_bound_is_caught(module, name, old, new, monkeypatch):
    mutate(module, old, new, monkeypatch)
    kernel = variances.MODULES[name][1][0]
    posteriors = (
        variances.random_posterior(
            seed, kernel, 1 + seed // 4 % 2, variances.STYLES[seed % 4]
        )
        for seed in range(16)
    )
    with pytest.raises(AssertionError):
        sum(
            variances.check_variance(name, posterior, 0, 60, exponents)
            for posterior in posteriors
            for exponents in ((-9, -2), (-2, 0.3))
        )

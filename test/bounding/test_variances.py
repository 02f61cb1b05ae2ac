"""The variance's bounds hold, shrink at their order, and fail when they are broken."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from botorch.models import SingleTaskGP
from flint import arb
from scipy.integrate import quad

from botorch_palm._bounding.algebra import summation
from botorch_palm._bounding.algebra.geometry import Geometry
from botorch_palm._bounding.bounds import point_kriging, termwise_kriging
from botorch_palm._compiled.features import _range_near
from botorch_palm._compiled.variance import CompiledVariance
from botorch_palm._conversion.surrogate import Surrogate
from test.bounding import checks, variances
from test.mutation import mutate
from test.problems import boxes_of, random_boxes, random_sum


@pytest.mark.parametrize(("name", "kernel"), variances.BOUNDS)
@pytest.mark.parametrize("style", variances.STYLES)
def test_the_variance_lies_between_its_bounds(name, kernel, style):
    for dim in (1, 2, 4):
        posterior = variances.random_posterior(dim, kernel, dim, style)
        assert variances.check_variance(name, posterior, dim, 50) > 80


@pytest.mark.parametrize(("name", "kernel"), variances.BOUNDS)
def test_error_shrinks_at_the_stated_order(name, kernel):
    posterior = variances.random_posterior(0, kernel, 3, "plain")
    middles, errors = np.random.default_rng(9).uniform(size=(30, 3)), []
    for half in (0.016 * posterior.made.lengthscale, 0.004 * posterior.made.lengthscale):
        boxes = boxes_of(middles - half, middles + half)
        s = checks.cube_points(boxes, posterior.made)
        truth, (below, above) = (
            variances.values(posterior, boxes, s),
            variances.sides(name, posterior, boxes),
        )
        errors.append([(truth - below(s)).amax(0), (-truth - above(s)).amax(0)])
    orders = [math.log((a / b).median(), 4) for a, b in zip(*errors, strict=True)]
    expected = [2, 2] if name == "PointKriging" else [4 - (kernel == "matern32"), 4]
    assert orders == pytest.approx(expected, abs=0.25)


@pytest.mark.parametrize("kernel", sorted({kernel for _, kernel in variances.BOUNDS}))
def test_a_deviation_moves_no_further_than_its_features_doubt_allows(kernel):
    """At a training point without noise, it grows as fast as it can."""
    posterior = variances.random_posterior(1, kernel, 1, "near zero noise")
    z, leaf = torch.tensor(posterior.made.centers), replace(posterior.variance, is_std=True)
    doubt = torch.logspace(-4, 0, len(z)).to(z)[:, None] * posterior.made.lengthscale[0]
    low, high = _range_near(leaf, z, doubt, z[:, 0].long() * 0).tolist()
    for x, least, most in zip((z + 0.999 * doubt).tolist(), low, high, strict=True):
        assert max(least, 0) ** 2 <= posterior.exact([*map(arb, x)]) <= most**2
    assert high[0] < (0.1 if "matern12" in kernel else 1e-3)


@pytest.mark.parametrize("noise", [1e-6, 1e-2, 10.0])
def test_the_least_variance_is_nearly_reached_on_replicates(noise):
    x = torch.full((9, 1), 0.5, dtype=torch.float64)
    model = SingleTaskGP(x, x * 0, x * 0 + noise, outcome_transform=None)
    stated = Surrogate(model, with_variance=True).outputs[0].latent_variance.source
    exact = 1 / (1 + 9 / noise)
    assert 0.4 * exact < CompiledVariance.of(stated, x[:1], [0]).least < exact


@pytest.mark.parametrize("kernel", ["rbf", "matern32", "matern52", "rq"])
def test_a_sum_with_affine_weights_lies_above_its_bound(kernel):
    for seed in range(6):
        variances.check_kernel_sum(seed, kernel)


@pytest.mark.parametrize(
    ("module", "old", "new"),
    [
        (termwise_kriging, "k2.addcmul(share, self._gap)", "k2"),
        (termwise_kriging, "weights[1:].abs().sum(0)", "weights[1:].abs().amax(0) / 2"),
        (termwise_kriging, "drop.mul_(self._gap)", "drop.mul_(self._gap / 2)"),
        (termwise_kriging, ".amax(0).clamp_(min=0)", ".amin(0).clamp_(min=0)"),
        (summation, "alpha=ROUND_UP", "alpha=0.25"),
        (summation, "raised[places]]", "raised[places].flip(-1)]"),
    ],
    ids=lambda x: getattr(x, "__name__", x).split(".")[-1],
)
def test_a_broken_sum_is_caught(module, old, new, monkeypatch):
    mutate(module, old, new, monkeypatch)
    with pytest.raises(AssertionError):
        test_a_sum_with_affine_weights_lies_above_its_bound("matern52")


MUTANTS = [
    (termwise_kriging, "TermwiseKriging", "(rest + fit.missed)", "(fit.missed + 0)"),
    (termwise_kriging, "TermwiseKriging", "lowered(margin + excess", "lowered(excess"),
    (termwise_kriging, "TermwiseKriging", ".mul_(damping[:, None])", ""),
    (point_kriging, "PointKriging", " - excess", ""),
    (point_kriging, "PointKriging", "self._under(-2 * sign", "self._under(-2.1 * sign"),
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


def check_explained(kernel, style):
    """Compare `_explained` with the norm itself, since other slack would hide an error."""
    for dim in (1, 2):
        posterior = variances.random_posterior(dim, kernel, dim, style)
        variance, boxes = posterior.variance, random_boxes(0, posterior.made, 200, (-6, 0))
        corner, center = (
            variance.covariances(x, boxes.case, False)[0]
            for x in (boxes.upper, boxes.center)
        )
        change = corner - center
        norm = (variance.observations.solve(change) * change).sum(-1).sqrt()
        assert (norm <= point_kriging.PointKriging(variance)._explained(boxes) + 1e-9).all()


@pytest.mark.parametrize("kernel", variances.MODULES["PointKriging"][1])
@pytest.mark.parametrize("style", variances.STYLES)
def test_the_data_explain_no_more_of_a_step_than_is_claimed(kernel, style):
    check_explained(kernel, style)


def check_split():
    """Integrate the mixture's density, on either side of the `T` that the results imply."""
    made = random_sum(0, "matern12", dim=2)
    geometry = Geometry(made.component().factors[0], random_boxes(0, made, 30, (-4, -1)))
    nearest = geometry.nearest_sq_dist().amin(-1)
    falls, roughs = point_kriging._smooth_share(geometry, 10.0)
    rows = torch.stack([geometry.radius_sq, nearest, falls, roughs], -1)[nearest > 0]
    assert len(rows) > 5
    for radius_sq, d, fall, rough in rows.tolist():
        # The least `T` at which the rough kernel is surely as small as is claimed.
        split = -math.log(rough) / d

        def falling(u, radius_sq=radius_sq):
            tau = math.exp(u)
            density = math.exp(-1 / (4 * tau)) / math.sqrt(4 * math.pi * tau)
            return -math.expm1(-tau * radius_sq) * density

        assert quad(falling, -8, math.log(split), epsabs=0)[0] <= fall
        whole = quad(falling, -8, 80, epsabs=0, limit=200)[0]
        assert whole == pytest.approx(-math.expm1(-math.sqrt(radius_sq)), rel=1e-6)


def test_matern_one_half_splits_into_a_smooth_and_a_rough_kernel():
    check_split()


@pytest.mark.parametrize(
    ("old", "new", "check"),
    [
        ("math.pi * nearest", "4 * nearest", check_split),
        ("exponent.neg_()", "exponent.mul_(-2)", check_split),
        (
            "1 - fall, corner",
            "1 - fall / 100, corner",
            partial(check_explained, "matern12", "plain"),
        ),
    ],
    ids=range(3),
)
def test_a_broken_split_is_caught(old, new, check, monkeypatch):
    mutate(point_kriging, old, new, monkeypatch)
    with pytest.raises(AssertionError):
        check()

"""The soundness check of the variance's bounds, shared with the mutants and the soak."""

import math
import warnings
from dataclasses import dataclass, replace

import numpy as np
import torch
from botorch.models import SingleTaskGP
from flint import arb
from gpytorch import kernels, settings

from botorch_palm._bounding.algebra.geometry import Geometry
from botorch_palm._bounding.algebra.moments import MomentTable
from botorch_palm._bounding.bounds import point_kriging, termwise_kriging
from botorch_palm._compiled.variance import CompiledVariance
from botorch_palm._conversion.surrogate import Surrogate
from test import oracle
from test.bounding import checks
from test.problems import random_boxes, random_sum

# Each kernel is a sum of products.
MODULES = {
    "TermwiseKriging": (
        termwise_kriging,
        ["matern52", "rbf", "matern32", "rq", "rbf+matern52"],
    ),
    "PointKriging": (
        point_kriging,
        ["rbf", "matern12", "matern32*matern52", "matern12+rbf", "matern12*matern12"],
    ),
}
BOUNDS = [(name, kernel) for name, (_, names) in MODULES.items() for kernel in names]
STYLES = ["plain", "near zero noise", "duplicates", "smooth"]


@dataclass
class Posterior:
    made: object
    variance: CompiledVariance
    exact: object


def _module(name, lengthscale):
    dim = {"ard_num_dims": len(lengthscale)}
    kinds = {"rbf": kernels.RBFKernel, "rq": kernels.RQKernel}
    module = (
        kinds[name](**dim)
        if name in kinds
        else kernels.MaternKernel(int(name[-2]) / 2, **dim)
    )
    module.double().lengthscale = torch.tensor(lengthscale)
    if name == "rq":
        module.alpha = oracle.RQ_ALPHA
    return module


def random_posterior(seed, kernel, dim, style):
    made, rng = random_sum(seed, "rbf", dim, count=10), np.random.default_rng(seed)
    made.lengthscale *= 4 if style == "smooth" else 1
    if style == "duplicates":
        made.centers[:3] = made.centers[3:6] + np.array([[0], [1e-9], [1e-4]])
    noise = 1e-10 if style == "near zero noise" else 10 ** rng.uniform(-6, -1, 10)
    pieces = [
        [
            (name, _module(name, made.lengthscale * rng.uniform(0.7, 1.4)))
            for name in piece.split("*")
        ]
        for piece in kernel.split("+")
    ]
    scaled = [
        kernels.ScaleKernel(kernels.ProductKernel(*(m for _, m in p))) for p in pieces
    ]
    x, y = torch.tensor(made.centers), torch.tensor(made.weights)[:, None]
    with (
        warnings.catch_warnings(action="ignore"),
        settings.min_fixed_noise(double_value=0.0),
    ):
        model = SingleTaskGP(
            x,
            y,
            torch.zeros_like(y) + torch.tensor(noise).reshape(-1, 1),
            covar_module=kernels.AdditiveKernel(*scaled),
            outcome_transform=None,
        )
        stated = Surrogate(model, with_variance=True).outputs[0].latent_variance.source
    numbers = [
        (
            float(scale.outputscale.detach()),
            [(name, m.lengthscale[0].tolist()) for name, m in piece],
        )
        for scale, piece in zip(scaled, pieces, strict=True)
    ]

    def covariance(a, b):
        return sum(
            scale
            * math.prod(
                oracle.value(name, [b], [1.0], lengths, a) for name, lengths in factors
            )
            for scale, factors in numbers
        )

    exact = oracle.variance(covariance, x.tolist(), stated.observations.noise.tolist())
    return Posterior(made, CompiledVariance.of(stated, x[:1], range(dim)), exact)


def sides(name, posterior, boxes):
    return getattr(MODULES[name][0], name)(posterior.variance)(boxes, (1, -1))


def values(posterior, boxes, s):
    x = (boxes.center + boxes.half_width * s).flatten(0, 1)
    return posterior.variance.value(x, boxes.case[:1].expand(len(x))).view(s.shape[:2])


def check_variance(name, posterior, seed, count, exponents=(-6, 1)):
    """Find each box's tightest sample in floats, then decide there in ball arithmetic.

    Two in five of the boxes lie on top of a training point or beside one.
    """
    boxes = random_boxes(seed, posterior.made, count, exponents)
    s, checked = checks.cube_points(boxes, posterior.made), 0
    sampled = values(posterior, boxes, s)
    for sign, quadratic in zip((1, -1), sides(name, posterior, boxes), strict=True):
        tightest = (sign * sampled - quadratic(s)).nan_to_num(math.inf).argmin(0)
        for row in quadratic.size().isfinite().nonzero()[:, 0].tolist():
            at = s[tightest[row], row].tolist()
            x = oracle.point(boxes.center[row].tolist(), boxes.half_width[row].tolist(), at)
            claim = checks.exact_value(quadratic, row, at)
            assert claim <= sign * posterior.exact(x), (
                name,
                sign,
                boxes[row : row + 1],
                at,
            )
            checked += 1
    for power in (1, 2):
        leaf = replace(posterior.variance, is_std=power == 2)
        ends = torch.stack(leaf.range_at(boxes.center[:4], boxes.case[:4]), -1).tolist()
        for x, (least, most) in zip(boxes.center.tolist(), ends, strict=False):
            assert (
                arb(least) ** power
                <= posterior.exact(list(map(arb, x)))
                <= arb(most) ** power
            )
    return checked


def check_kernel_sum(seed, kernel):
    """Check one or two terms with any weights, since other slack could hide an error."""
    made = random_sum(seed, kernel, dim=1 + seed % 3, count=1 + seed % 2)
    boxes, factor = random_boxes(seed, made, 300, (-1.5, 0.5)), made.component().factors[0]
    generator, shape = (
        torch.Generator().manual_seed(seed),
        (made.dim + 1, 300, len(made.weights)),
    )
    weights = torch.randn(shape, generator=generator).double()
    weights[1:, ::2] = 0
    cubics = termwise_kriging._Cubics(MomentTable(factor, 3), Geometry(factor, boxes))
    s = checks.cube_points(boxes, made)
    x = (boxes.center + boxes.half_width * s).numpy()
    kernels = torch.tensor(replace(made, centers=factor.centers.numpy()).kernels(x))
    truth = (kernels * (weights[0] + torch.einsum("sbj,jbn->sbn", s, weights[1:]))).sum(-1)
    for sign in (1, -1):
        assert (cubics.under(sign * weights)(s) <= sign * truth + 1e-12).all()

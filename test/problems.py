"""Seeded kernel sums and boxes, from tame to hostile."""

from dataclasses import dataclass

import numpy as np
import torch
from hypothesis import strategies as st
from scipy.optimize import minimize

from botorch_palm import KernelSum
from botorch_palm._compiled.boxes import Boxes
from botorch_palm._compiled.mean import CompiledComponent, CompiledMean
from botorch_palm._problem.factor import Factor
from botorch_palm._problem.profiles import PROFILES, RationalQuadratic
from test import oracle

KERNELS = list(PROFILES)
STYLES = ["plain", "one term", "interpolating", "cancelling"]


def profile(kernel):
    return RationalQuadratic.of(oracle.RQ_ALPHA) if kernel == "rq" else PROFILES[kernel]


@dataclass
class Sum:
    kernel: str
    centers: np.ndarray
    weights: np.ndarray
    lengthscale: np.ndarray
    bounds: np.ndarray

    @property
    def dim(self):
        return self.centers.shape[1]

    def public(self, offset=0.0):
        return KernelSum(self.centers, self.weights, self.lengthscale, self.kernel, offset)

    def component(self):
        centers, weights, lengthscale = map(
            torch.tensor, (self.centers, self.weights, self.lengthscale)
        )
        factor = Factor(profile(self.kernel), tuple(range(self.dim)), centers, lengthscale)
        return CompiledComponent.build((factor,), weights[None], self.dim)

    def function(self):
        return CompiledMean(
            self.dim, torch.zeros(1).double(), None, (self.component(),), 0.0
        )

    def __call__(self, x):
        """Plain NumPy values at `... x d` points."""
        return self.kernels(x) @ self.weights

    def kernels(self, x):
        steps = (np.asarray(x)[..., None, :] - self.centers) / self.lengthscale
        sq_dist = (steps**2).sum(-1)
        if self.kernel == "rbf":
            return np.exp(-sq_dist / 2)
        if self.kernel == "rq":
            return (1 + sq_dist / (2 * oracle.RQ_ALPHA)) ** -oracle.RQ_ALPHA
        two_nu = int(self.kernel[-2])
        r = np.sqrt(two_nu * sq_dist)
        return (1 + (two_nu > 1) * r + (two_nu > 3) * r**2 / 3) * np.exp(-r)

    def exact(self, x):
        lists = (a.tolist() for a in (self.centers, self.weights, self.lengthscale))
        return oracle.value(self.kernel, *lists, x)

    def argmin(self, lower, upper, samples=2000, starts=3):
        """The best point that sampling and local search find in a box."""
        rng = np.random.default_rng(0)
        cube = rng.uniform(-0.2, 1.2, (samples, self.dim))
        points = np.vstack([lower + cube * (upper - lower), self.centers]).clip(
            lower, upper
        )
        points = points[np.argsort(self(points))[:starts]]
        for start in (points - lower) / np.where(upper > lower, upper - lower, 1):
            found = minimize(
                lambda u: self(lower + u * (upper - lower)),
                start,
                bounds=[(0, 1)] * self.dim,
            )
            end = (lower + found.x * (upper - lower)).clip(lower, upper)
            points = np.vstack([points, end])
        return points[self(points).argmin()]


def random_sum(seed, kernel, dim=2, style="plain", count=12, unit=1.0, shift=0.0):
    """Make a sum on a box of side `unit` whose corner is `shift` sides from the origin."""
    rng = np.random.default_rng(seed)
    count = 1 if style == "one term" else count
    centers, weights = rng.uniform(size=(count, dim)), rng.normal(size=count)
    lengthscale = rng.uniform(0.1, 0.5, dim) * np.sqrt(dim)
    if style == "cancelling":
        centers[1:6:2] = centers[:5:2] + 1e-7 * rng.normal(size=(3, dim))
        weights[:5:2] *= 1e6
        weights[1:6:2] -= weights[:5:2]
    bounds = np.array([np.zeros(dim), np.ones(dim)])
    made = Sum(
        kernel,
        (centers + shift) * unit,
        weights,
        lengthscale * unit,
        (bounds + shift) * unit,
    )
    if style == "interpolating":
        gram = made.kernels(made.centers) + 1e-8 * np.eye(count)
        made.weights = np.linalg.solve(gram, weights)
    return made


def random_boxes(seed, made, count, exponents=(-9, 2)):
    """Make boxes whose sides are powers of ten of a lengthscale; some touch a centre."""
    rng = np.random.default_rng(seed)
    size = 10 ** rng.uniform(*exponents, (count, 1))
    half = size * made.lengthscale * rng.uniform(0.2, 1, (count, made.dim))
    half *= rng.uniform(size=half.shape) > 0.05
    middle = rng.uniform(*made.bounds, (count, made.dim))
    nearby = made.centers[rng.integers(len(made.centers), size=count)]
    nearby = nearby + half * rng.choice([-1, 0, 0, 0.5, 1, 3], half.shape)
    middle = np.where(rng.uniform(size=(count, 1)) < 0.4, nearby, middle)
    return boxes_of(middle - half, middle + half)


def boxes_of(lower, upper):
    lower, upper = (torch.as_tensor(np.atleast_2d(x)).double() for x in (lower, upper))
    return Boxes(lower, upper, torch.zeros(len(lower), dtype=torch.long))


seeds = st.integers(0, 2**31)


def sums(kernel, max_dim=5):
    return st.builds(
        random_sum,
        seeds,
        st.just(kernel),
        st.integers(1, max_dim),
        st.sampled_from(STYLES),
        st.integers(6, 16),
        st.sampled_from([1.0, 1e-6, 1e5]),
        st.sampled_from([0.0, -3.0, 1e6]),
    )

"""The soundness checks of the bounds on spheres, and on the shells between them."""

import math
from dataclasses import replace

import numpy as np
import torch
from flint import arb
from scipy.linalg import null_space

from botorch_palm._bounding.algebra.active_set import ActiveSet
from botorch_palm._bounding.bounds.shells import Shells
from botorch_palm._bounding.bounds.spheres import Frame, Spheres
from botorch_palm._compiled.linear import LinearConstraints
from test import oracle
from test.problems import boxes_of, profile


def frame(made, anchor, **changes):
    """Return the sum as the anchor sees it, with no slope, bend or inequality."""
    zeros = np.zeros((made.dim, made.dim))
    fields = {
        "weights": made.weights,
        "offsets": (made.centers - anchor) / made.lengthscale,
        "sq_height": 0 * made.weights,
        "slope": zeros[0],
        "bend": zeros,
        "normals": zeros[:0],
    }
    tensors = {name: torch.tensor(x) for name, x in (fields | changes).items()}
    return Frame(profile(made.kernel), **tensors)


def check_spheres(made, seed, copies):
    """No feasible direction does worse than a sphere's bound."""
    rng, dim = np.random.default_rng(seed + 1), made.dim
    anchor = rng.uniform(*made.bounds) if seed % 3 else made.centers[0]
    slope, bend = rng.normal(size=dim), rng.normal(size=(dim, dim))
    slope, bend = slope * rng.integers(2), (bend + bend.T) * rng.integers(2)
    normals = rng.normal(size=(rng.integers(min(dim, 3) + 1), dim))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True) * (1 + 1e-15)
    slack = rng.choice([0.0, 0.003])
    seen = replace(
        frame(made, anchor, slope=slope, bend=bend, normals=normals), slack=slack
    )
    offsets, radii = seen.offsets.numpy(), np.array([0.01, 0.1, 0.4, 1.0, 2.0, 4.0, 7.0])
    bounds = Spheres(seen).lower_bounds(torch.tensor(radii), copies)

    scaled = replace(made, centers=offsets, lengthscale=np.ones(dim))
    directions = np.vstack([rng.normal(size=(2000, dim)), offsets[offsets.any(-1)]])
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    for radius, bound in zip(radii, bounds.tolist(), strict=True):
        steps = radius * directions
        values = scaled(steps) + ((steps @ bend + slope) * steps).sum(-1)
        values[(steps @ normals.T < 1e-12 - slack).any(-1)] = math.inf
        if values.min() < math.inf:
            worst = directions[values.argmin()].tolist()
            length = sum((arb(w) * w for w in worst), arb(0)).sqrt()
            step = [w / length * radius for w in worst]
            added = oracle.quadratic(0, slope.tolist(), [0] * dim, bend.tolist(), step)
            assert bound <= scaled.exact(step) + added


def check_shells(made, seed, copies, count=60, plain=False):
    """No feasible point of a box is below the bound from shells around some anchor.

    The seed decides on further components, a slope, an equality and an active inequality. A
    `plain` case has none, and an anchor away from the minimum.
    """
    rng, dim = np.random.default_rng(seed + 2), made.dim
    (lower, upper), side = made.bounds, np.ptp(made.bounds, axis=0)
    components = [made] + [
        replace(
            made,
            weights=rng.normal(size=len(made.weights)) * longer**2,
            lengthscale=made.lengthscale * longer * rng.uniform(0.6, 1.6, dim),
        )
        for longer in rng.choice([1, 4, 10], rng.integers(3) * (not plain))
    ]
    slope = rng.normal(size=dim) / side * rng.integers(2) * (not plain)
    function = replace(
        made.function(),
        slope=torch.tensor(slope),
        components=tuple(p.component() for p in components),
    )
    anchors = made.argmin(lower, upper), lower + side * rng.uniform(-0.2, 1.2, dim)
    anchor = anchors[max(rng.integers(2), plain)].clip(lower, upper)
    rows = rng.normal(size=(2, dim)) / side
    is_equal, used = np.array([True, False]), rng.uniform(size=2) < [0.5 * (dim > 1), 0.5]
    used, low = used & (not plain), rows @ anchor
    tolerance = 1e-13 * abs(rows) @ (abs(anchor) + side)
    fields = rows, low, np.where(is_equal, low, math.inf), tolerance
    linear = LinearConstraints(*map(torch.tensor, fields))[torch.tensor(used)]

    def values(x):
        return sum(component(x) for component in components) + x @ slope

    active_set = ActiveSet(torch.tensor(anchor), boxes_of(lower, upper), linear or None)
    shells = Shells(function, active_set, copies)
    shells.compute(float(values(anchor)) - 1e-4, math.inf)

    # Each box is the hull of a cluster of points, from tiny to as wide as the root box.
    basis = null_space(rows[:1] * side).T if used[0] else np.eye(dim)
    middles = rng.normal(size=(count, 1, len(basis))) * 10 ** rng.uniform(
        -3, 0, (count, 1, 1)
    )
    spreads = 10 ** rng.uniform(-6, 0, (count, 1, 1))
    steps = middles + spreads * rng.normal(size=(count, 200, len(basis)))
    points = anchor + steps @ basis * side
    if not used[0]:  # A minimum between two spheres is below both.
        points[0] = anchors[0]
        points = points.clip(lower, upper)
    feasible = ((lower <= points) & (points <= upper)).all(-1)
    feasible &= ~linear.violation(torch.tensor(points)).any(-1).numpy()
    checked = 0
    for cluster, kept in zip(points, feasible, strict=True):
        if kept.any():
            bound = float(shells(boxes_of(cluster[kept].min(0), cluster[kept].max(0))))
            x = cluster[kept][values(cluster[kept]).argmin()].tolist()
            tilt = oracle.quadratic(0, slope.tolist(), [0] * dim, None, list(map(arb, x)))
            assert bound <= sum(component.exact(x) for component in components) + tilt, (
                made,
                seed,
            )
            checked += bound > -math.inf
    return checked

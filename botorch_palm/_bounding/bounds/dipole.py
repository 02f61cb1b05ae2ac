"""The dipole bound, for Matérn centres that almost coincide and cancel."""

import torch
from torch import Tensor

from botorch_palm._bounding.algebra.geometry import Geometry
from botorch_palm._bounding.algebra.moments import MomentTable, affordable_degree
from botorch_palm._bounding.algebra.polynomial import Polynomial
from botorch_palm._bounding.bounds.taylor import taylor_polynomial
from botorch_palm._bounding.bounds.underestimator import Underestimator
from botorch_palm._compiled.boxes import Boxes
from botorch_palm._compiled.mean import CompiledComponent
from botorch_palm._problem.profiles import Matern
from botorch_palm._rounding import ROUND_UP, gamma

# Centres closer than this many lengthscales count as one cluster.
_CLUSTER_RADIUS = 1e-3


class Dipole(Underestimator):
    """The Taylor polynomial of degree 2, less a bound on the third derivative.

    Give each centre a leader, the first centre close to it, and write the sum as

        sum_leaders (net weight) k_leader + sum_i w_i (k_i - k_leader(i)).

    A difference's third derivative is at most the centres' distance times the kernel's
    fourth, because a symmetric form is largest with all its arguments equal. So huge
    weights enter only times tiny distances.

    Measure the distance `r` in units of one over the kernel's rate. Along a line at an
    angle of cosine `c` and sine `s` to the centre, the derivatives of `k(r)` are

        third  = k''' c³ + 3 g c s²,                    where g = k''/r - k'/r²,
        fourth = k'''' c⁴ + 6 (k''' - 2g) c² s² / r + 3 g s⁴ / r.

    With `|c s²| < 0.39` and `c² s² <= 1/4`, their sizes over `exp(-r)` are at most

        ν     third                      fourth
        1/2   1 + 1.2/r + 1.2/r²         1 + 1.5/r + 3/r² + 3/r³
        3/2   r + 3.2                    r + 4.5 + 3/r
        5/2   r²/3 + 1.4 r               r²/3 + 2.2 r + 2.5

    (for 1/2, the larger of the fourth's positive and negative parts). Term by term, these
    are below `2 κ (1 + 1/r)²` and `3 κ (1 + 1/r)³`, both of which fall with `r`. The error
    is of third order, on boxes that hold no centre.
    """

    useful_radii = (0.0, 1.0)

    def __init__(self, component: CompiledComponent) -> None:
        super().__init__(component)
        self._table = MomentTable(self.factor, 2)
        leaders, self._separation = _leaders(component)
        net = torch.zeros_like(component.weights).index_add_(1, leaders, component.weights)
        self._net = net.abs() + gamma(len(component)) * component.size
        self._strength = component.weights.abs() * self._separation

    @classmethod
    def suits(cls, component: CompiledComponent) -> bool:
        factor = component.factors[0]
        return (
            component.is_one_kernel
            and isinstance(factor.profile, Matern)
            and affordable_degree(factor) >= 2
            and len(component) <= 4096
            and bool(_leaders(component)[1].any())
        )

    def __call__(self, boxes: Boxes) -> Polynomial:
        geometry, profile = Geometry(self.factor, boxes), self.factor.profile
        assert isinstance(profile, Matern)
        distance = geometry.nearest_sq_dist().sqrt_().div_(ROUND_UP)
        distance = distance.sub_(self._separation).clamp_(min=0)
        steepness = profile.rate + 1 / distance
        net = self.component.per_box(self._net, boxes.case)
        strength = self.component.per_box(self._strength, boxes.case)
        third = profile(distance.square()) * steepness.square()
        third *= profile.rate * (2 * net + 3 * strength * steepness)
        remainder = third.sum(-1) * geometry.radius_sq**1.5 * (ROUND_UP / 6)
        polynomial = taylor_polynomial(self.component, self._table, geometry, boxes.case)
        return self._embedded(polynomial.lowered(remainder), boxes)


def _leaders(component: CompiledComponent) -> tuple[Tensor, Tensor]:
    """Return each centre's leader, and its distance from it."""
    leaders, separations = [], []
    for _, sq_dist in component.factors[0].pairwise_sq_dist():
        first = (sq_dist <= _CLUSTER_RADIUS**2).byte().argmax(-1, keepdim=True)
        leaders.append(first[:, 0])
        separations.append(sq_dist.gather(1, first)[:, 0].sqrt())
    return torch.cat(leaders), torch.cat(separations) * ROUND_UP

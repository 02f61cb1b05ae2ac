"""Small calls with ratios of inputs that can all be zero, guarded in the usual ways.

The objective often falls away from the origin, so that the best points lie right beside it.
"""

import math
import warnings

import torch
from botorch.exceptions.errors import CandidateGenerationError, InfeasibilityError

from test.stated_calls import Call


class RatioCall(Call):
    dims, max_nodes = (2, 2, 3), 60_000
    ranges = (0.0, 1.0), (0.0, 1.0), (0.0, 10.0), (-2.0, 3.0), (-1.0, 0.0)

    def _ratio(self):
        """Return a function of `Y` and `X` that is, or holds, a quotient of degree zero."""
        count = self.pick(self.dim, self.dim, 2)
        weights = torch.tensor([self.pick(1, 2, 3, 0.5, -1) for _ in range(count)])
        size = self.pick(
            lambda x: x.abs().sum(-1),
            lambda x: x.norm(dim=-1),
            lambda x: x.abs().amax(-1),
            lambda x: x.abs().sum(-1) + x[..., 0] ** 2,
        )
        above = self.pick(
            lambda Y, x: x @ weights.to(x),
            lambda Y, x: x[..., 0],
            lambda Y, x: x.amin(-1),
            lambda Y, x: (x[..., :2] * Y).sum(-1) / self.unit,
            lambda Y, x: x[..., 0] * x[..., -1].cos(),
            lambda Y, x: x[..., 1].relu(),
            lambda Y, x: x[..., 0].sin(),
            lambda Y, x: x[..., 0] + x[..., 0] * x[..., 1],
        )
        instead = self.pick(0.0, 3.0, -3.0)
        divided = self.pick(
            *[lambda a, b: a / b] * 3,
            lambda a, b: torch.where(b > 0, a / b, instead),
            lambda a, b: a / torch.where(b > 0, b, 1.0),
            lambda a, b: a / (b + 1e-9),
            lambda a, b: a / b.clamp(min=1e-12),
        )
        outer = self.pick(
            *[lambda r: r] * 3,
            lambda r: (r - 0.3).abs(),
            lambda r: r.square(),
            lambda r: (3 * r).sin(),
            lambda r: r.clamp(max=0.4),
            lambda r: (r + 0.2).sqrt(),
            lambda r: torch.where(r > 0.35, r - 1, r),
        )
        return lambda Y, X: outer(divided(above(Y, X[..., :count]), size(X[..., :count])))

    def _objective(self):
        first, second, weight = self._ratio(), self._ratio(), self.pick(1, -1, 3, -3)
        pull = self.pick(0, 3, 10) / self.bounds.diff(dim=0)[0]
        joined = self.pick(
            *[lambda y, a, b: y + weight * a] * 2,
            lambda y, a, b: y * a + weight * b,
            lambda y, a, b: y + weight * a - b,
        )

        def objective(Y, X):
            y = Y[..., 0] / self.unit - (pull.to(X) * X.abs()).sum(-1)
            return self.sign * self.unit * joined(y, first(Y, X), second(Y, X))

        self.keywords["objective"] = objective
        return lambda means, _, x: objective(means, x)

    _caution = _objective

    def _draw_constraints(self):
        if self.sometimes(0.3):
            ratio, limit, sign = self._ratio(), self.pick(0.2, 0.45), self.pick(1, -1)

            def constraint(x):
                return sign * (ratio(self.unit * x[..., :2].cos(), x) - limit)

            def margin(means, deviations, x):
                return constraint(x).nan_to_num(-1) - self.rounding

            self.keywords["nonlinear_inequality_constraints"] = [(constraint, True)]
            self.margins.append((margin, 2 * self.rounding))

    def best(self):
        """Return the best merit on the grid, and on copies that are scaled toward zero."""
        held = [*self.keywords["discrete_dims"], *self.keywords["fixed_features"]]
        grid = self.grids[0]
        some = grid[:: 1 + len(grid) // 400]
        scaled = torch.stack([share * some for share in (0.1, 1e-3, 1e-6)])
        scaled[..., held] = some[:, held]
        merits = self.merits(torch.cat([grid, *scaled]))
        return float(merits.nan_to_num(*[-math.inf] * 3).max())


def check(seed):
    """The candidate is feasible and has its value, and no grid point beats the bound."""
    with warnings.catch_warnings(action="ignore"):
        call = RatioCall(seed)
        best = call.best()
        try:
            result = call.solve()
        except (InfeasibilityError, CandidateGenerationError) as error:
            assert best == -math.inf
            return "infeasible" if isinstance(error, InfeasibilityError) else "undecided"
        there = float(call.merits(result.candidate, is_lenient=True))
    value, bound = call.sign * float(result.value), call.sign * float(result.bound)
    allowed = call.rounding * (call.unit + abs(value))
    assert abs(there - value) <= allowed, (there, value)
    assert best <= bound + allowed, (best, bound)
    return str(result.status)

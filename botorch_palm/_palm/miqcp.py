"""A node's MIQCP on Gurobi. No other module imports gurobipy."""

from __future__ import annotations

import logging
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from botorch.exceptions import BotorchError, BotorchWarning, UnsupportedError

from botorch_palm._bounding.algebra.geometry import Geometry
from botorch_palm._compiled.boxes import Boxes
from botorch_palm._compiled.mean import CompiledMean
from botorch_palm._compiled.problem import CompiledProblem
from botorch_palm._palm.node import Important, PiecewiseRelaxation, relax
from botorch_palm._palm.settings import PalmMean
from botorch_palm._problem.profiles import Matern
from botorch_palm._search.tolerance import Units

_NO_LICENCE_NEEDED = 'The default, method="auto", needs neither Gurobi nor a licence.'

try:
    import gurobipy as gp
    from gurobipy import GRB
except ImportError as missing:
    raise ImportError(f'method="palm" needs gurobipy. {_NO_LICENCE_NEEDED}') from missing

logger = logging.getLogger("botorch_palm")

Env = gp.Env

# What the licence that comes with `pip install gurobipy` allows in a quadratic model.
_LIMITED_VARIABLES = 200
_LOGGING = ("LogFile", "LogToConsole", "OutputFlag")
_STATUSES_WITH_A_BOUND = (GRB.OPTIMAL, GRB.TIME_LIMIT, GRB.NODE_LIMIT, GRB.USER_OBJ_LIMIT)
# For a solve that only decides whether a box closes. It needs no good solution, and
# splitting the box tightens the envelopes, which more work inside Gurobi cannot.
_DECIDE_QUICKLY = {"NodeLimit": 50, "Heuristics": 0, "Cuts": 0, "OBBT": 0, "Method": 0}


def start_environment() -> Env:
    """Start a quiet environment."""
    env = gp.Env(empty=True)
    try:
        env.setParam("OutputFlag", 0)
        env.start()
    except gp.GurobiError as error:
        env.dispose()
        raise _licence_error(error) from error
    return env


@contextmanager
def environment(own: Env | None) -> Iterator[Env]:
    """Lend the user's environment, or start one and release it."""
    if own is not None:
        yield own
        return
    with start_environment() as env:
        yield env


def _licence_error(error: gp.GurobiError) -> BotorchError:
    return BotorchError(
        f"Gurobi could not start, most likely for want of a valid licence: {error}. "
        + _NO_LICENCE_NEEDED
    )


def _new_model(env: Env, name: str) -> gp.Model:
    """Return a model that takes nothing from the environment but its licence and its log.

    A `Cutoff` or a tolerance from the user's environment or `gurobi.env` would change what
    a status proves.
    """
    model = gp.Model(name, env=env)
    log = {key: model.getParamInfo(key)[2] for key in _LOGGING}
    model.Params.OutputFlag = 0
    model.resetParams()
    model.Params.OutputFlag = 0
    for key, value in log.items():
        model.setParam(key, value)
    return model


def _variable_limit(env: Env) -> int | None:
    """Find out whether the licence is size-limited, by trying a model just too large."""
    try:
        with _new_model(env, "size") as model:
            model.Params.OutputFlag = 0
            x = model.addVars(_LIMITED_VARIABLES + 1)
            model.addConstr(x[0] * x[0] <= 1)
            model.optimize()
    except gp.GurobiError as error:
        if error.errno != GRB.Error.SIZE_LIMIT_EXCEEDED:
            raise _licence_error(error) from error
        return _LIMITED_VARIABLES
    return None


class NodeBuilder:
    """Builds and solves the MIQCPs of one problem.

    Args:
        problem: It has no outcome constraints and no discrete columns.
        settings: The method's settings.
        env: A started environment.
        scale: The outcome's scale, in the user's units.
        units: The problem's units.

    Attributes:
        scale: The same, in the problem's units.
    """

    def __init__(
        self,
        problem: CompiledProblem,
        settings: PalmMean,
        env: Env,
        scale: float,
        units: Units,
    ) -> None:
        if not isinstance(problem.objective, CompiledMean) or units.is_logarithm:
            raise UnsupportedError(
                'method="palm" takes only a weighted sum of posterior means: no nonlinear '
                "objective or outcome transform, no features, and no variance. Use "
                'method="auto".'
            )
        if problem.constraints:
            raise UnsupportedError(
                'method="palm" does not take linear constraints on a column under Log10 or '
                'Warp. Use method="auto".'
            )
        self._mean, self.scale = problem.objective, scale / abs(units.unit)
        components = self._mean.components
        if any(len(component.factors) > 1 for component in components):
            raise UnsupportedError(
                'method="palm" does not take products with a Matérn kernel. Use '
                'method="auto".'
            )
        self._problem, self._settings, self._env = problem, settings, env
        self._threshold = settings.rho * self.scale
        self._most_terms, self._has_warned = _variable_limit(env), False
        if self._most_terms is not None:
            self._most_terms -= problem.dim + len(components)
            if self._most_terms < 1:
                raise UnsupportedError(
                    "This model has too many inputs and kernels for Gurobi's size-limited "
                    f"licence. {_NO_LICENCE_NEEDED}"
                )

    def relax(self, box: Boxes) -> PiecewiseRelaxation:
        """Relax the problem on a box, within what the licence allows."""
        mean, segments = self._mean, self._settings.segments
        node = relax(mean, box, self._threshold, segments, self._most_terms)
        if node.was_capped and not self._has_warned:
            self._has_warned = True
            warnings.warn(
                f"Gurobi's licence is size-limited, so only the {self._most_terms} largest "
                "terms on a box count as important. The bound stays valid, but may take "
                "more boxes.",
                BotorchWarning,
                stacklevel=2,
            )
        return node

    def build(
        self, node: PiecewiseRelaxation, unit: float = 1.0, offset: float = 0.0
    ) -> gp.Model:
        """Return the MIQCP that optimises `offset + unit * relaxation`."""
        model = _new_model(self._env, "palm_node")
        model.Params.Threads, model.Params.NonConvex = self._settings.threads, 2
        s = list(model.addVars(self._problem.dim, lb=-1, ub=1, name="s").values())
        objective = gp.LinExpr((unit * node.linear).tolist(), s)
        sense = GRB.MINIMIZE if unit > 0 else GRB.MAXIMIZE
        model.setObjective(objective + (offset + unit * node.constant), sense)
        for index, terms in enumerate(node.important):
            _add_terms(model, s, terms, node.box, unit, index)
        if (linear := self._problem.space.linear) is not None:
            rows, lows, highs = (x[0] for x in linear.on_unit_cube(node.box))
            for row, low, high in zip(rows, lows.tolist(), highs.tolist(), strict=True):
                size = float(row.abs().max()) or 1.0
                expression = gp.LinExpr((row / size).tolist(), s)
                model.addLConstr(expression >= low / size)
                if high < math.inf:
                    model.addLConstr(expression <= high / size)
        model.update()
        return model

    def lower_bound(
        self, node: PiecewiseRelaxation, cutoff: float, gap: float, seconds: float
    ) -> float:
        """Solve a node's MIQCP, and return its proved bound: `-inf` if it fails."""
        early_stop = self._settings.early_stop
        try:
            with self.build(node) as model:
                model.Params.MIPGap, model.Params.MIPGapAbs = 0, gap
                model.Params.TimeLimit = max(0, seconds)
                if early_stop:
                    model.Params.Cutoff = model.Params.BestObjStop = cutoff
                    for name, value in _DECIDE_QUICKLY.items():
                        model.setParam(name, value)
                model.optimize()
                if model.Status == GRB.CUTOFF and early_stop:
                    return cutoff
                if model.Status == GRB.INFEASIBLE and self._problem.is_constrained:
                    return cutoff
                if model.Status == GRB.INTERRUPTED:
                    raise KeyboardInterrupt
                if model.Status in _STATUSES_WITH_A_BOUND:
                    return min(model.ObjBound, cutoff) if early_stop else model.ObjBound
                logger.info("A node's MIQCP ended with status %d.", model.Status)
        except (gp.GurobiError, AttributeError) as error:
            logger.warning("A node's MIQCP failed, and keeps its old bound: %s", error)
        return -math.inf


def _add_terms(
    model: gp.Model, s: list[gp.Var], terms: Important, box: Boxes, unit: float, index: int
) -> None:
    """Add a component's envelopes, and link each term's distance to `s` exactly.

    Every squared distance is `|y|² - 2 y·δ + t` with the same `t = |δ|²`. For the RBF
    kernel, that leaves a single nonconvex row.
    """
    factor, knots = terms.factor, terms.envelopes.knots
    geometry, own = Geometry(factor, box), [s[column] for column in factor.columns]
    radius_sq = float(geometry.radius_sq)
    t = model.addVar(ub=1, name=f"t[{index}]")
    squares = gp.QuadExpr()
    squares.addTerms((geometry.sq_half_width[:, 0] / radius_sq).tolist(), own, own)
    model.addQConstr(squares == t, name=f"t_link[{index}]")

    # With the variable at `start + span * v`, each row is scaled to be of order one.
    start, span = knots[:, :1], knots[:, -1:] - knots[:, :1]
    is_matern = isinstance(factor.profile, Matern)
    least = start.square() if is_matern else start
    size = span * (span + 2 * start) if is_matern else span
    y = (factor.centers - factor.select(box.center)) / factor.lengthscale
    rows = torch.cat([2 * y * geometry.half_width.T, torch.full_like(span, -radius_sq)], -1)
    per_term = zip(
        (rows / size).tolist(),
        ((geometry.sq_dist.T - least) / size)[:, 0].tolist(),
        (span.square() / size if is_matern else 0 * span)[:, 0].tolist(),
        ((knots - start) / span).tolist(),
        (unit * terms.envelopes.heights).tolist(),
        strict=True,
    )
    for number, (row, rhs, square, places, heights) in enumerate(per_term):
        v = model.addVar(ub=1, name=f"distance[{index},{number}]")
        link = gp.LinExpr([*row, 1 - square], [*own, t, v])
        if is_matern:
            model.addQConstr(link + square * v * v == rhs, name=f"link[{index},{number}]")
        else:
            model.addLConstr(link == rhs, name=f"link[{index},{number}]")
        model.setPWLObj(v, *_corners(places, heights))


def _corners(places: list[float], heights: list[float]) -> tuple[list[float], list[float]]:
    """Drop the middle knots of chords, each of which would cost Gurobi a branch."""
    kept = [
        i
        for i in range(len(places))
        if i % 2 == 0
        or not math.isclose(2 * heights[i], heights[i - 1] + heights[i + 1], rel_tol=1e-13)
        or not math.isclose(2 * places[i], places[i - 1] + places[i + 1], rel_tol=1e-6)
    ]
    return [places[i] for i in kept], [heights[i] for i in kept]

"""General-purpose global solvers, given the same kernel sum as an algebraic model.

Both get inputs in lengthscales, one thread, and the same tolerances as we do.
"""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from benchmarks.instances import Instance
from benchmarks.runs import Run
from botorch_palm import KernelSum


def _scaled(instance: Instance) -> tuple[KernelSum, float, list, list]:
    """Return the mean, the sign to minimise it with, the box's edges and the terms."""
    mean = KernelSum.from_model(instance.model)
    sign, origin = -1.0 if instance.maximize else 1.0, instance.bounds.mean(0)
    edges = ((instance.bounds - origin) / mean.lengthscale).T.tolist()
    centers = ((mean.centers - origin) / mean.lengthscale).tolist()
    terms = list(zip((sign * mean.weights).tolist(), centers, strict=True))
    return mean, sign, edges, terms


def scip(instance: Instance, atol: float, rtol: float, limit: float) -> Run:
    import pyscipopt

    started = time.perf_counter()
    mean, sign, edges, terms = _scaled(instance)
    model = pyscipopt.Model()
    model.hideOutput()
    z = [model.addVar(lb=lower, ub=upper) for lower, upper in edges]
    summands = []
    for weight, center in terms:
        # SCIP is several times faster on this than on a variable for each distance.
        sq_dist = pyscipopt.quicksum((a - b) ** 2 for a, b in zip(z, center, strict=True))
        if mean.kernel == "rbf":
            summands.append(weight * pyscipopt.exp(-0.5 * sq_dist))
        else:
            two_nu = int(mean.kernel[-2])
            r = pyscipopt.sqrt(two_nu * sq_dist)
            polynomial = {1: 1, 3: 1 + r, 5: 1 + r + r**2 / 3}[two_nu]
            summands.append(weight * polynomial * pyscipopt.exp(-r))
    objective = model.addVar(lb=None)
    model.addCons(objective >= pyscipopt.quicksum(summands) + sign * mean.offset)
    model.setObjective(objective)
    model.setParams({"limits/absgap": atol, "limits/gap": rtol, "limits/time": limit})
    model.optimize()
    value, gap = model.getPrimalbound(), model.getPrimalbound() - model.getDualbound()
    solved = model.getStatus() in ("optimal", "gaplimit")
    return Run(time.perf_counter() - started, solved, sign * value, gap, model.getNNodes())


def maingo(instance: Instance, atol: float, rtol: float, limit: float) -> Run:
    started = time.perf_counter()
    mean, sign, edges, terms = _scaled(instance)

    def objective(z: list) -> Any:
        summands = (w * _maingo_kernel(mean.kernel, z, center) for w, center in terms)
        return sum(summands, sign * mean.offset)

    return _maingo_run(objective, edges, sign, (atol, rtol, limit), started)[0]


def maingo_front(instance: Instance, atol: float, limit: float) -> tuple[float, int]:
    """Return the seconds for ten points of a front of two means, and how many were proved.

    This is the ε-constraint method, written out because maingopy does not export MAiNGO's
    own: each objective alone, then the first under eight even limits on the second.
    """
    started = time.perf_counter()
    means = [KernelSum.from_model(instance.model.subset_output([n])) for n in range(2)]

    def cost(mean: KernelSum, x: list) -> Any:
        z = [a / b for a, b in zip(x, mean.lengthscale.tolist(), strict=True)]
        centers = (mean.centers / mean.lengthscale).tolist()
        terms = zip(mean.weights.tolist(), centers, strict=True)
        return -sum((w * _maingo_kernel(mean.kernel, z, c) for w, c in terms), mean.offset)

    def solve(mean: KernelSum, *limits: Callable[[list], Any]) -> tuple[Run, list]:
        edges, objective = instance.bounds.T.tolist(), partial(cost, mean)
        return _maingo_run(objective, edges, -1, (atol, 0, limit), started, *limits)

    (first, point), (second, _) = map(solve, means)
    worst = float(means[1](instance.bounds.new_tensor([point])))
    proved = first.solved + second.solved
    for least in torch.linspace(worst, second.value, 10)[1:-1].tolist():
        proved += solve(means[0], lambda x, b=least: b + cost(means[1], x))[0].solved
    return time.perf_counter() - started, proved


def maingo_acquisition(function: Any, bounds: Tensor, limit: float) -> Run:
    """Maximise LogEI or UCB for a minimum, in the reduced space of MAiNGO's own GP models.

    The inputs are the only variables. Kernels and expected improvement are its intrinsic
    functions, and the variance comes from the Cholesky factor, clamped where it is known
    to be positive. It maximises the improvement itself, to 0.1 %.
    """
    import maingopy

    started, model = time.perf_counter(), function.model
    mean, _, edges, terms = _scaled(Instance("", "", model, bounds))
    with torch.no_grad():
        gram = model.covar_module(model.train_inputs[0]).to_dense()
        factor = torch.linalg.cholesky(gram + model.likelihood.noise * torch.eye(len(gram)))
    scale, is_improvement = (
        float(model.outcome_transform.stdvs),
        hasattr(function, "best_f"),
    )

    def objective(z: list) -> Any:
        kernels = [_maingo_kernel(mean.kernel, z, center) for _, center in terms]
        mu = sum((w * k for (w, _), k in zip(terms, kernels, strict=True)), mean.offset)
        solved: list = []
        for row, kernel in zip(factor.tolist(), kernels, strict=True):
            known = sum(a * v for a, v in zip(row, solved, strict=False))
            solved.append((kernel - known) / row[len(solved)])
        variance = maingopy.max(1 - sum(map(maingopy.sqr, solved)), 1e-16)
        sigma = scale * maingopy.sqrt(variance)
        if is_improvement:
            return -maingopy.af_ei(mu, sigma, float(function.best_f))
        return mu - float(function.beta) ** 0.5 * sigma

    tolerances = (1e-9, 1e-3) if is_improvement else (1e-4 * scale, 0.0)
    run, _ = _maingo_run(objective, edges, -1, (*tolerances, limit), started)
    return replace(run, value=math.log(max(run.value, 1e-300))) if is_improvement else run


def _maingo_kernel(name: str, z: list, center: list) -> Any:
    import maingopy

    kernel = "covar_sqrexp" if name == "rbf" else f"covar_matern_{name[-2]}"
    steps = (maingopy.sqr(a - b) for a, b in zip(z, center, strict=True))
    return getattr(maingopy, kernel)(sum(steps))


def _maingo_run(
    objective: Callable[[list], Any],
    edges: list,
    sign: float,
    limits: tuple[float, float, float],
    started: float,
    *constraints: Callable[[list], Any],
) -> tuple[Run, list]:
    """Also return the best point. Each constraint must be at most zero."""
    import maingopy

    class Model(maingopy.MAiNGOmodel):
        def get_variables(self) -> list:
            return [maingopy.OptimizationVariable(maingopy.Bounds(*e)) for e in edges]

        def evaluate(self, z: list) -> maingopy.EvaluationContainer:
            result = maingopy.EvaluationContainer()
            result.objective = objective(z)
            result.ineq = [constraint(z) for constraint in constraints]
            return result

    model, (atol, rtol, limit) = Model(), limits
    solver = maingopy.MAiNGO(model)
    options = {"epsilonA": atol, "epsilonR": max(rtol, 1e-9)}
    options |= dict.fromkeys(("maxwTime", "maxTime"), limit)
    options |= dict.fromkeys(
        ("loggingDestination", "writeResultFile", "writeCsv", "writeJson"), 0
    )
    for name, setting in options.items():
        solver.set_option(name, setting)
    solved = solver.solve() == maingopy.GLOBALLY_OPTIMAL
    value, gap = sign * solver.get_objective_value(), solver.get_final_abs_gap()
    seconds = time.perf_counter() - started
    run = Run(seconds, solved, value, gap, int(solver.get_iterations()))
    return run, solver.get_solution_point()

"""General-purpose global solvers, given the same kernel sum as an algebraic model.

Both get inputs in lengthscales, one thread, and the same tolerances as we do.
"""

import time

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
    import maingopy

    started = time.perf_counter()
    mean, sign, edges, terms = _scaled(instance)
    kernel = {
        "rbf": maingopy.covar_sqrexp,
        "matern12": maingopy.covar_matern_1,
        "matern32": maingopy.covar_matern_3,
        "matern52": maingopy.covar_matern_5,
    }[mean.kernel]

    class Model(maingopy.MAiNGOmodel):
        def get_variables(self) -> list:
            return [maingopy.OptimizationVariable(maingopy.Bounds(*e)) for e in edges]

        def evaluate(self, z: list) -> maingopy.EvaluationContainer:
            total = sign * mean.offset
            for weight, center in terms:
                steps = (maingopy.sqr(a - b) for a, b in zip(z, center, strict=True))
                total = total + weight * kernel(sum(steps))
            result = maingopy.EvaluationContainer()
            result.objective = total
            return result

    model = Model()
    solver = maingopy.MAiNGO(model)
    options = {
        "epsilonA": atol,
        "epsilonR": max(rtol, 1e-9),
        "maxwTime": limit,
        "maxTime": limit,
    }
    quiet = dict.fromkeys(
        ("loggingDestination", "writeResultFile", "writeCsv", "writeJson"), 0
    )
    for name, setting in (options | quiet).items():
        solver.set_option(name, setting)
    solved = solver.solve() == maingopy.GLOBALLY_OPTIMAL
    value, gap = sign * solver.get_objective_value(), solver.get_final_abs_gap()
    return Run(
        time.perf_counter() - started, solved, value, gap, int(solver.get_iterations())
    )

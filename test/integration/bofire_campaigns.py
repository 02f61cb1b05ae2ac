"""Small BoFire campaigns, given and drawn, and BoFire's own predictions on a grid."""

import math
from functools import partial

import numpy as np
import pandas as pd
from bofire.data_models.constraints import api as constraints
from bofire.data_models.domain.api import Domain, Inputs, Outputs
from bofire.data_models.features import api as features
from bofire.data_models.objectives import api as objectives
from bofire.data_models.strategies.api import GeneticAlgorithmOptimizer
from bofire.data_models.surrogates import api as surrogates
from bofire.strategies import api as strategies
from botorch.exceptions.errors import InfeasibilityError

from botorch_palm.integration.bofire import alternatives, best_point, pareto_front
from test.integration.checks import assert_alternatives, assert_best, assert_front, grid

METALS = ["Pd", "Ni", "Cu"]
KINDS = [
    strategies.SoboStrategy,
    strategies.AdditiveSoboStrategy,
    strategies.MultiplicativeSoboStrategy,
    strategies.MultiplicativeAdditiveSoboStrategy,
    strategies.CustomSoboStrategy,
]


def spec(inputs, output, kind=surrogates.SingleTaskGPSurrogate, **keywords):
    return kind(
        inputs=Inputs(features=inputs), outputs=Outputs(features=[output]), **keywords
    )


def told(data, inputs, outputs, rules=(), kind=KINDS[0], specs=(), **keywords):
    """Return a fitted strategy. The genetic algorithm takes most kinds of constraint."""
    strategy = kind.make(
        domain=Domain.from_lists(inputs, outputs, list(rules)),
        surrogate_specs=surrogates.BotorchSurrogates(surrogates=list(specs)),
        seed=0,
        **{"acquisition_optimizer": GeneticAlgorithmOptimizer(), **keywords},
    )
    strategy.tell(data[[feature.key for feature in (*inputs, *outputs)]])
    return strategy


def means_of(strategy):
    names = {f"{key}_pred": key for key in strategy.domain.outputs.get_keys()}
    return lambda points: strategy.predict(points)[[*names]].rename(columns=names)


def exclusion(labels, key, operator, threshold, logic="AND"):
    return constraints.CategoricalExcludeConstraint(
        features=["metal", key],
        conditions=[
            constraints.SelectionCondition(selection=labels),
            constraints.ThresholdCondition(threshold=threshold, operator=operator),
        ],
        logical_op=logic,
    )


def check(seed):
    """Draw a campaign, and compare its best point with a grid. Return the status."""
    rng = np.random.default_rng(seed)
    inputs, axes = _inputs(rng)
    rules = _rules(rng, inputs, axes)
    unit = _one_of(rng, [1.0, 1e-4, 1e3])
    data = _experiments(rng, axes, unit)
    kind = KINDS[seed % len(KINDS)]
    outputs, limits = _outputs(rng, kind, data, unit)
    keywords = {"additive_features": ["cost"] * rng.integers(2)} if kind is KINDS[3] else {}
    specs = [_surrogate(rng, inputs, output) for output in outputs]

    is_stale = rng.random() < 0.2
    first = data[:-2] if is_stale else data
    strategy = told(first, inputs, outputs, rules, kind, specs, **keywords)
    if is_stale:
        strategy.tell(data[-2:], retrain=False)
    goal, maximize, goal_unit = _goal(strategy, axes, unit)
    fixed = {key: _one_of(rng, axes[key]) for key in axes if rng.random() < 0.2}

    try:
        best = best_point(strategy, fixed_parameters=fixed)
    except InfeasibilityError:
        best = None
    if is_stale:
        strategy.fit()

    points = grid(**axes | {key: [value] for key, value in fixed.items()})
    points = points[strategy.domain.is_fulfilled(points, tol=1e-12)]
    if best is None:
        if len(points):
            means = means_of(strategy)(points)
            margins = [np.ones(len(points)), *(limit(means) for limit in limits)]
            assert np.min(margins, axis=0).max() < 1e-6 * unit
        return "infeasible"
    found = pd.DataFrame([best.parameters])
    assert strategy.domain.is_fulfilled(found).all(), best
    assert fixed.items() <= best.parameters.items(), best
    for feature in inputs:
        if getattr(feature, "stepsize", True):
            assert best.parameters[feature.key] in axes[feature.key], best
    limits = [lambda y, limit=limit: limit(y) / unit * goal_unit for limit in limits]
    truth = means_of(strategy), points, goal, maximize, limits, 1e-5 * goal_unit
    assert_best(best, *truth)
    assert_alternatives(partial(alternatives, strategy, fixed_parameters=fixed), *truth)
    return str(best.status)


def check_front(seed):
    """Draw a campaign of two objectives, and compare its front with a grid, as `check`."""
    rng = np.random.default_rng(seed)
    inputs, axes = _inputs(rng)
    rules, data = _rules(rng, inputs, axes), _experiments(rng, axes, 1.0)
    close = objectives.CloseToTargetObjective(target_value=7.5, exponent=2)
    first, goal = _one_of(
        rng,
        [
            (objectives.MaximizeObjective(bounds=(5, 9)), ("purity", True)),
            (close, ("(purity - 7.5)**2", False)),
        ],
    )
    outputs = [
        features.ContinuousOutput(key="purity", objective=first),
        features.ContinuousOutput(key="cost", objective=objectives.MinimizeObjective()),
    ]
    limits, thresholds, keywords = [], {}, {}
    if rng.random() < 0.4:
        data["ph"], limits = data["purity"] + data["cost"], ["8.5 - ph"]
        sigmoid = objectives.MinimizeSigmoidObjective(tp=8.5, steepness=50)
        outputs.append(features.ContinuousOutput(key="ph", objective=sigmoid))
    kind = strategies.QparegoStrategy if seed % 3 == 2 else strategies.MoboStrategy
    if seed % 3 == 1:
        keywords = {"ref_point": {"purity": 0.4, "cost": 1.8}}
        thresholds = {"purity": 0.4 if first is close else 5 + 4 * 0.4, "cost": 1.8}
    specs = [_surrogate(rng, inputs, output) for output in outputs]
    strategy = told(data, inputs, outputs, rules, kind, specs, **keywords)

    fixed = {key: _one_of(rng, axes[key]) for key in axes if rng.random() < 0.2}
    points = grid(**axes | {key: [value] for key, value in fixed.items()})
    points = points[strategy.domain.is_fulfilled(points, tol=1e-12)]
    own = {"purity": goal, "cost": ("cost", False)}
    goals = {key: own[key] for key in strategy.domain.outputs.get_keys() if key in own}
    ask = partial(pareto_front, strategy, fixed_parameters=fixed)
    front = assert_front(ask, means_of(strategy), points, goals, limits, thresholds, 1e-5)
    if front is None:
        return "infeasible"
    assert strategy.domain.is_fulfilled(pd.DataFrame(front.parameters)).all(), front
    return str(front.status)


def _one_of(rng, items):
    return items[rng.integers(len(items))]


def _inputs(rng):
    """Return two continuous inputs and perhaps a third, and the grid's values of each."""
    inputs, axes = [], {}
    for key in "ab":
        unit, style = _one_of(rng, [1.0, 0.01, 500.0]), rng.integers(5)
        lower, upper = unit * (style < 2), 4 * unit
        inputs.append(
            features.ContinuousInput(
                key=key,
                bounds=(lower, upper),
                allow_zero=bool(style == 0),
                stepsize=unit / 2 if style == 2 else None,
            )
        )
        values = pd.Series(np.linspace(lower, upper, 17))
        axes[key] = sorted({0.0 if style == 0 else upper, *inputs[-1].round(values)})
    third = rng.integers(4)
    if third == 1:
        axes["heat"] = [-10.0, 20.0, 45.0]
        inputs.append(features.DiscreteInput(key="heat", values=axes["heat"]))
    elif third > 1:
        axes["metal"] = METALS
        inputs.append(features.CategoricalInput(key="metal", categories=METALS))
    return inputs, axes


def _rules(rng, inputs, axes):
    a, b = axes["a"][-1], axes["b"][-1]
    pair, share = ["a", "b"], rng.uniform(0.3, 1)
    rules = [
        constraints.LinearInequalityConstraint(
            features=pair, coefficients=[1 / a, 1 / b], rhs=2 * share
        ),
        constraints.LinearEqualityConstraint(features=pair, coefficients=[b, -a], rhs=0),
        constraints.ProductInequalityConstraint(
            features=pair, exponents=[1, 2], rhs=share * a * b**2 / 2
        ),
        constraints.NonlinearInequalityConstraint(
            features=pair, expression=f"sqrt((a / {a})**2 + (b / {b})**2) - {share}"
        ),
    ]
    if axes["a"][0] == axes["b"][0] == 0:
        rules.append(
            constraints.NChooseKConstraint(
                features=pair,
                min_count=int(rng.integers(2)),
                max_count=1,
                none_also_valid=bool(rng.integers(2)),
            )
        )
    for key in pair if "metal" in axes else ():
        operator = _one_of(rng, ["<", "<=", ">", ">="])
        logic = _one_of(rng, ["AND", "AND", "OR", "XOR"])
        labels = METALS[: rng.integers(1, 3)]
        rules += [exclusion(labels, key, operator, _one_of(rng, axes[key]), logic)] * 2
    return [rules[n] for n in rng.choice(len(rules), rng.integers(3), replace=False)]


def _experiments(rng, axes, unit, count=18):
    places = {key: rng.permutation(count) * len(x) // count for key, x in axes.items()}
    data = pd.DataFrame({key: [axes[key][n] for n in places[key]] for key in axes})
    shares = np.transpose([places[key] / len(axes[key]) for key in axes])
    waves = np.sin(3 * shares @ rng.normal(size=(len(axes), 2)) + rng.uniform(0, 6, 2))
    waves += rng.normal(0, 0.03, waves.shape)
    return data.assign(purity=unit * (7 + waves[:, 0]), cost=unit * np.exp(waves[:, 1]))


def _outputs(rng, kind, data, unit):
    """Return the outputs, and functions of their means that are at least 0 if feasible."""
    scaling = {"bounds": (0, 10 * unit), "w": _one_of(rng, [1, 0.5])}
    first = objectives.MaximizeObjective(**scaling)
    if kind in KINDS[:2]:
        close = objectives.CloseToTargetObjective(target_value=7.5 * unit, exponent=1)
        others = [objectives.MinimizeObjective(**scaling), *[close] * (unit == 1)]
        first = _one_of(rng, [first, *others])
    middle, width = float(data["cost"][:-2].median()), 0.3 * unit
    steep = {"steepness": _one_of(rng, [3, 300]) / unit}
    options = [
        (objectives.MinimizeSigmoidObjective(tp=middle, **steep), -math.inf, middle),
        (objectives.MaximizeSigmoidObjective(tp=middle, **steep), middle, math.inf),
        (
            objectives.TargetObjective(target_value=middle, tolerance=width, **steep),
            middle - width,
            middle + width,
        ),
        (
            objectives.MovingMaximizeSigmoidObjective(tp=-width, **steep),
            data["cost"].max() - width,
            math.inf,
        ),
    ]
    plain = None if kind is KINDS[0] else objectives.MaximizeObjective(bounds=(-unit, unit))
    second, least, most = _one_of(rng, [*options, *[(plain, -math.inf, math.inf)] * 2])
    outputs = [
        features.ContinuousOutput(key="purity", objective=first),
        features.ContinuousOutput(key="cost", objective=second),
    ]
    limits = [lambda y: y["cost"] - least, lambda y: most - y["cost"]]
    return outputs, [] if kind is strategies.MultiplicativeSoboStrategy else limits


def _surrogate(rng, inputs, output):
    keywords = [
        {},
        {"scaler": surrogates.Standardize()},
        {"output_scaler": surrogates.ScalerEnum.CHAINED_LOG_STANDARDIZE},
    ]
    if output.key == "cost" and rng.random() < 0.3:
        inputs = inputs[1:]
    return spec(inputs, output, **_one_of(rng, keywords))


def _goal(strategy, axes, unit):
    """Return what BoFire's manual says is optimised, its direction, and its unit."""
    kind = type(strategy)
    own = {o.key: o.objective for o in strategy.domain.outputs if o.objective is not None}
    if kind is not strategies.MultiplicativeSoboStrategy:
        own = {
            key: o
            for key, o in own.items()
            if not isinstance(o, objectives.ConstrainedObjective)
        }
    if kind in KINDS[:2] and len(own) == 1 and hasattr(own["purity"], "bounds"):
        return "purity", isinstance(own["purity"], objectives.MaximizeObjective), unit
    if kind is strategies.CustomSoboStrategy:
        b, most = strategy.domain.inputs.get_keys().index("b"), axes["b"][-1]
        strategy.f = lambda samples, callables, weights, X: (
            sum(c(samples, X) for c in callables) - (X[..., b] / most) ** 2 / 10
        )

    def goal(table):
        scores = {key: o(table[key], strategy.experiments[key]) for key, o in own.items()}
        if kind is strategies.CustomSoboStrategy:
            return sum(scores.values()) - (table["b"] / most) ** 2 / 10
        if kind in KINDS[:2]:
            return sum(own[key].w * score for key, score in scores.items())
        least = min(o.w for o in own.values())
        added = {*getattr(strategy, "additive_features", ())} & {*own}
        product = math.prod(scores[key] ** (own[key].w / least) for key in {*own} - added)
        return product * (1 + sum(scores[key] * own[key].w / least for key in added))

    return goal, True, 1.0

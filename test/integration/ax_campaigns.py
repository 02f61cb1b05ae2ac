"""Small Ax campaigns. `check(seed)` draws one, and judges it by Ax's own predictions."""

from functools import partial

import numpy as np
import pandas as pd
import torch
from ax.adapter.registry import Generators, MBM_X_trans
from ax.adapter.transforms.bilog_y import BilogY
from ax.adapter.transforms.log_y import LogY
from ax.adapter.transforms.power_transform_y import PowerTransformY
from ax.adapter.transforms.standardize_y import StandardizeY
from ax.adapter.transforms.unit_x import UnitX
from ax.adapter.transforms.winsorize import Winsorize
from ax.api.client import Client
from ax.api.configs import ChoiceParameterConfig as Choice
from ax.api.configs import RangeParameterConfig as Range
from ax.generation_strategy.generation_node import GenerationNode
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.generation_strategy.generator_spec import GeneratorSpec
from botorch.exceptions.errors import InfeasibilityError

from botorch_palm.integration.ax import alternatives, best_point, pareto_front
from test.integration.checks import assert_alternatives, assert_best, assert_front, grid

# Each parameter's config, and the values at which it is measured and compared.
AXES = {
    "heat": (Range("heat", (20, 80), "float"), np.linspace(20, 80, 21)),
    "base": (Range("base", (0, 2), "float"), np.linspace(0, 2, 9)),
    "rate": (Range("rate", (1e-3, 1), "float", scaling="log"), np.logspace(-3, 0, 7)),
    "count": (Range("count", (1, 6), "int"), [*range(1, 7)]),
    "width": (Range("width", (2, 8), "int", scaling="log"), [*range(2, 9)]),
    "step": (Range("step", (0, 1), "float", step_size=0.25), np.linspace(0, 1, 5)),
    **{
        choice.name: (choice, choice.values)
        for choice in (
            Choice("dose", [0.1, 0.5, 4.0], "float", is_ordered=True),
            Choice("size", ["small", "medium", "large"], "str", is_ordered=True),
            Choice("metal", ["Pd", "Ni", "Cu"], "str", is_ordered=False),
            Choice("stir", [True, False], "bool", is_ordered=False),
        )
    },
}


def points(names, **held):
    return grid(**{name: [held[name]] if name in held else AXES[name][1] for name in names})


def measurements(names=("heat", "base"), count=20, seed=0):
    """Return random points with positive, skewed metrics, of which none is flat."""
    rng, table = np.random.default_rng(seed), points(names)
    table = table.sample(min(count, len(table)), random_state=seed).reset_index(drop=True)
    shares = np.stack(
        [table[n].map([*AXES[n][1]].index) / len(AXES[n][1]) for n in names], -1
    )
    for metric, size in ("gain", 50), ("cost", 3), ("waste", 0.5):
        waves = np.sin(
            rng.uniform(2, 5, len(names)) * shares + rng.uniform(0, 6, len(names))
        )
        table[metric] = size * np.exp(waves.sum(-1) / 2 + rng.normal(0, 0.01, len(table)))
    return table


def strategy(generator=Generators.BOTORCH_MODULAR, for_gen=None, **keywords):
    spec = GeneratorSpec(generator, keywords, for_gen or {})
    return GenerationStrategy(nodes=[GenerationNode("model", [spec])])


def transformed(*kinds, **configs):
    """Return a strategy whose outcomes go through these transforms."""
    return strategy(transforms=[*MBM_X_trans, *kinds], transform_configs=configs)


def tell(client, data):
    experiment = client._experiment
    for row in data.to_dict("records"):
        trial = client.attach_trial({name: row[name] for name in experiment.parameters})
        client.complete_trial(trial, {name: row[name] for name in experiment.metrics})


def fit(client):
    """Fit the model that `predict` uses, as `get_next_trials` does before its search."""
    torch.manual_seed(0)
    client._generation_strategy.fit(client._experiment)
    return client


def campaign(objective="gain", limits=None, data=None, model=None, rules=None, extra=()):
    """Return a client whose model has seen all the data."""
    data = measurements() if data is None else data
    client = Client(random_seed=0)
    configs = [*(AXES[name][0] for name in data if name in AXES), *extra]
    client.configure_experiment(configs, rules, "campaign")
    client.configure_optimization(objective, limits)
    if model is None:
        client.configure_generation_strategy(
            initialization_budget=3, initialize_with_center=False
        )
    else:
        client.set_generation_strategy(model)
    tell(client, data)
    return fit(client)


def means(predict):
    """Turn a client's prediction into a function from a table to a table."""
    return lambda x: pd.DataFrame(predict(x.to_dict("records"))).map(lambda pair: pair[0])


def check(seed):
    """Return the status of one random campaign, after checking its answer on a grid."""
    rng = np.random.default_rng(seed)
    names = ["heat", *map(str, rng.choice([*AXES][1:], rng.integers(1, 3), replace=False))]
    data = measurements(names, rng.integers(12, 20), seed)
    objective = str(rng.choice(["gain", "-gain", "0.1 * gain - 3 * waste"]))
    sums = ["cost", "cost + 2 * waste", "cost - 4 * waste"]
    limited = sums[0 if "waste" in objective else rng.integers(3)]
    low, high = data.eval(limited).quantile(rng.uniform([0.1, 0.55], [0.45, 0.9]))
    sides = {f"{limited} >= {low}": f"{limited} - {low}"}
    sides[f"{limited} <= {high}"] = f"{high} - ({limited})"
    limits = {written: excess for written, excess in sides.items() if rng.random() < 0.6}
    logged = {"metrics": ["gain"], "match_ci_width": bool(rng.integers(2))}
    models = [
        None,
        transformed(UnitX, Winsorize, StandardizeY),
        transformed(PowerTransformY, StandardizeY),
        transformed(LogY, BilogY, StandardizeY, LogY=logged),
    ]
    held = {n: data[n].tolist()[0] for n in names[1:] if rng.random() < 0.3}
    table, rules = points(names, **held), None
    if names[1] in ("base", "count", "step") and rng.random() < 0.7:
        rules = [f"heat + 10 * {names[1]} <= {rng.uniform(85, 95)}"]
        table, data = table.query(rules[0]), data.query(rules[0])
    client = campaign(objective, [*limits], data, models[seed % 4], rules)
    predict = means(client.predict)
    try:
        best = best_point(client, fixed_parameters=held)
    except InfeasibilityError:
        margins = pd.DataFrame({x: predict(table).eval(x) for x in limits.values()})
        assert not (margins.min(axis=1) > 1e-4).any()
        return "infeasible"
    assert best.parameters | held == best.parameters
    goal = objective.removeprefix("-")
    assert_best(best, predict, table, goal, goal == objective, limits.values())
    ask = partial(alternatives, client, fixed_parameters=held)
    assert_alternatives(ask, predict, table[::4], goal, goal == objective, limits.values())
    return str(best.status)


def check_front(seed):
    """Return the status of one random campaign of several objectives, as `check` does."""
    rng = np.random.default_rng(seed)
    names = ["heat", *map(str, rng.choice([*AXES][1:], rng.integers(1, 3), replace=False))]
    data = measurements(names, rng.integers(12, 20), seed)
    first, last = str(rng.choice(["gain", "-gain", "2*gain"])), seed % 3
    objective = [first, *[["-cost"], ["-cost", "waste"], ["cost + waste"]][last]]
    goals = {x.removeprefix("-"): (x.removeprefix("-"), x[0] != "-") for x in objective}
    levels = data[["gain", "cost", "waste"]].quantile(rng.uniform(0.3, 0.7))
    written, limits, thresholds = [], [], {}
    if last == 0 and rng.random() < 0.6:
        written, limits = [f"waste <= {levels.waste}"], [f"{levels.waste} - waste"]
    if last < 2 and rng.random() < 0.6:
        written.append(f"gain {'<=' if first == '-gain' else '>='} {levels.gain}")
        thresholds[first.removeprefix("-")] = levels.gain * (1 + (first == "2*gain"))
    models = [
        None,
        transformed(PowerTransformY, StandardizeY),
        transformed(UnitX, Winsorize, StandardizeY),
        transformed(LogY, StandardizeY, LogY={"metrics": ["cost"]}),
    ]
    client = campaign(", ".join(objective), written, data, models[seed % 4])
    held = {n: data[n].tolist()[0] for n in names[1:] if rng.random() < 0.3}
    ask = partial(pareto_front, client, fixed_parameters=held)
    table = points(names, **held)
    front = assert_front(ask, means(client.predict), table, goals, limits, thresholds)
    return "infeasible" if front is None else str(front.status)

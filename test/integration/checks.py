"""What the tests of all the adapters ask."""

import importlib
import inspect
import pkgutil
from abc import ABC
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from botorch.exceptions.errors import InfeasibilityError

from botorch_palm.integration._allow_list import AllowList


def grid(**axes):
    """Return a table of all combinations."""
    return pd.MultiIndex.from_product(axes.values(), names=list(axes)).to_frame(index=False)


def assert_best(best, predict, points, goal, maximize=True, limits=(), tol=1e-4):
    """`best` is proved, has the framework's own values, and no feasible point beats it.

    Args:
        best: A `Recommendation`.
        predict: From a table of parameters to a table of the framework's means.
        points: A table of points that the space allows.
        goal: A formula of the parameters and the means, or a function of their table.
        maximize: The direction.
        limits: Formulas or functions that must be at least 0.
        tol: How far the framework's arithmetic may differ.
    """
    assert best.status == "optimal", best
    answer, sign = ([best.parameters], [best.predictions], [[best.value]]), 2 * maximize - 1
    _, values = _feasible(answer, predict, points, [goal], limits, tol)
    assert not (sign * (values - best.bound) > tol).any(), (best, values)
    assert best.gap == pytest.approx(sign * (best.bound - best.value), abs=1e-9), best


def assert_alternatives(ask, predict, points, goal, maximize=True, limits=(), tol=1e-4):
    """The regions hold the best fifth of the feasible points. Return them.

    `ask(within=...)` calls an adapter. The other arguments are those of `assert_best`.
    """
    sign = 2 * maximize - 1
    points, values = _feasible(([], [], []), predict, points, [goal], limits, tol)
    gains = sign * values[:, 0]
    within = 10 * tol + (gains.max() - np.quantile(gains, 0.8) if len(gains) else 0)
    found = ask(within=within)
    assert found.status == "optimal", found
    _feasible(_answer(found), predict, points[:0], [goal], limits, tol)
    own = [sign * value for row in found.values for value in row.values()]
    assert own == sorted(own, reverse=True), found
    assert own[0] - own[-1] <= 1.1 * within + 1e-3 * np.ptp([*gains, *own]), found
    for point, ranges in zip(found.parameters, found.ranges, strict=True):
        assert _is_within(pd.DataFrame([point]), ranges).all(), found
    good = points[gains >= gains.max(initial=own[0]) - within + tol]
    is_held = np.any([_is_within(good, ranges) for ranges in found.ranges], axis=0)
    assert is_held.all(), (found, good[~is_held])
    return found


def assert_front(ask, predict, points, goals, limits=(), thresholds=None, tol=1e-4):
    """The front is proved, and within its gap of each feasible point. Return it, if any.

    Args:
        ask: Calls an adapter.
        goals: `{objective name: (formula, maximize)}`.
        thresholds: `{objective name: the value that a point must beat}`.
    """
    formulas, flags = zip(*goals.values(), strict=True)
    signs = np.where(flags, 1, -1)
    least = signs * [(thresholds or {}).get(name, np.nan) for name in goals]
    gains = signs * _feasible(([], [], []), predict, points, formulas, limits, tol)[1]
    try:
        front = ask()
    except InfeasibilityError:
        assert (gains <= least + tol).any(1).all()
        return None
    assert front.status == "optimal", front
    assert list(front.gap) == list(goals)
    for kept in front, front.thinned(3):
        _feasible(_answer(kept), predict, points[:0], formulas, limits, tol)
        own = signs * np.array(_answer(kept)[2])
        gap = np.array([*kept.gap.values()]) + tol
        wanted = gains[~(gains <= least + gap).any(1)]
        assert not (own < least - tol).any(), kept
        assert ((own[:, None] >= own).all(-1).sum(0) == 1).all(), kept
        assert (own + gap >= wanted[:, None]).all(-1).any(-1).all(), kept
    return front


def _answer(found):
    return found.parameters, found.predictions, [[*row.values()] for row in found.values]


def _feasible(answer, predict, points, goals, limits, tol):
    """Check an answer's points, predictions and values against the framework's.

    Return those of `points` that are feasible, and their `n x k` goals.
    """
    parameters, predictions, values = answer
    parts = [part for part in (pd.DataFrame(parameters), points) if len(part)]
    if not parts:
        return points, np.zeros((0, len(goals)))
    table, count = pd.concat(parts, ignore_index=True), len(parameters)
    means = predict(table)
    table = table.join(means)

    def evaluated(formulas):
        columns = [f(table) if callable(f) else table.eval(f) for f in formulas]
        return np.array(columns, dtype=float).reshape(-1, len(table)).T

    theirs, margins = evaluated(goals), evaluated(limits)
    for row in range(count):
        assert predictions[row] == pytest.approx(means.iloc[row].to_dict(), abs=tol)
        assert values[row] == pytest.approx(theirs[row], abs=tol), parameters[row]
        assert (margins[row] >= -tol).all(), parameters[row]
    is_kept = ((margins >= 0).all(1) & np.isfinite(theirs).all(1))[count:]
    return points[is_kept], theirs[count:][is_kept]


def _is_within(points, ranges):
    def holds(values, span):
        is_range = len(span) == 2 and not isinstance(span[0], str | bool)
        return values.between(*span) if is_range else values.isin(span)

    return np.all([holds(points[name], ranges[name]) for name in points], axis=0)


def unlisted(allow_list, *packages):
    """Return the framework's classes that are neither translated nor refused.

    The modules of `packages` are imported first, so that all their classes exist.
    """
    for package in map(importlib.import_module, packages):
        paths = getattr(package, "__path__", [])
        for module in pkgutil.walk_packages(paths, f"{package.__name__}."):
            if ".tests" not in module.name:
                with suppress(ImportError):  # It needs a package that is not installed.
                    importlib.import_module(module.name)
    framework = allow_list.base.__module__.split(".")[0]
    return {
        kind.__name__
        for kind in _descendants(allow_list.base)
        if kind.__module__.split(".")[0] == framework
        and not (inspect.isabstract(kind) or ABC in kind.__bases__)
        # attrs builds a class twice, and the first stays among the subclasses.
        and kind.__name__ not in {k.__name__ for k in allow_list.translated}
    } - {*allow_list.refused}


def assert_complete(module, *packages):
    """Each `AllowList` of a module sorts all of the framework's classes of its kind."""
    lists = {n: x for n, x in vars(module).items() if isinstance(x, AllowList)}
    assert lists
    missing = {name: unlisted(x, *packages) for name, x in lists.items()}
    assert not any(missing.values()), f"Translate or refuse: {missing}"


def _descendants(kind):
    return {d for child in kind.__subclasses__() for d in (child, *_descendants(child))}

"""What the tests of all the adapters ask."""

import importlib
import inspect
import pkgutil
from abc import ABC
from contextlib import suppress

import pandas as pd
import pytest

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
    table = pd.concat([pd.DataFrame([best.parameters]), points], ignore_index=True)
    means = predict(table)
    table, sign = table.join(means), 1 if maximize else -1

    def evaluated(formula):
        return pd.Series(formula(table) if callable(formula) else table.eval(formula))

    assert best.status == "optimal", best
    assert best.predictions == pytest.approx(means.iloc[0].to_dict(), abs=tol), best
    values = evaluated(goal)
    assert best.value == pytest.approx(values[0], abs=tol), best
    for limit in map(evaluated, limits):
        assert limit[0] >= -tol, best
        values = values.where(limit >= 0)
    assert not (sign * (values[1:] - best.bound) > tol).any(), (best, values.describe())
    assert best.gap == pytest.approx(sign * (best.bound - best.value), abs=1e-9), best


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

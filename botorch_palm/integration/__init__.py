"""Proved answers for a campaign in another framework, in its own names and units.

Each of the modules `ax`, `baybe`, `bofire` and `sklearn` has `best_point` and
`alternatives`, and the first three have `pareto_front`. A module imports its framework only
when it is itself imported.
"""

from importlib import import_module
from types import ModuleType

from botorch_palm.integration._recommendation import Recommendation
from botorch_palm.integration._recommendations import Recommendations

__all__ = ["Recommendation", "Recommendations"]


def __getattr__(name: str) -> ModuleType:
    if name in ("ax", "baybe", "bofire", "sklearn"):
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

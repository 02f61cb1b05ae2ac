"""The proved best point of a campaign in another framework, in its own names and units.

Each of the modules `ax`, `baybe`, `bofire` and `sklearn` has a `best_point`, and imports
its framework only when it is itself imported.
"""

from importlib import import_module
from types import ModuleType

from botorch_palm.integration._recommendation import Recommendation

__all__ = ["Recommendation"]


def __getattr__(name: str) -> ModuleType:
    if name in ("ax", "baybe", "bofire", "sklearn"):
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

"""Which of a framework's classes an adapter translates. It refuses all others by name."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from botorch.exceptions import UnsupportedError


@dataclass(frozen=True)
class AllowList:
    """The subclasses of one of a framework's base classes, sorted in two.

    A type must match exactly, since a subclass can change the meaning.

    Attributes:
        base: The base class.
        translated: The classes that the adapter reads.
        refused: The names of the framework's other classes. They are refused like any
            unknown class, and are listed so that a test can notice a new one.
        advice: What to use instead.
    """

    base: type
    translated: Collection[type]
    refused: Collection[str] = ()
    advice: str = ""

    def check(self, thing: Any, what: str) -> None:
        """Refuse an object or a class, which the message calls `what`, unless listed."""
        if _kind(thing) not in self.translated:
            raise refusal(what, thing, self.advice)


def refusal(what: str, thing: Any, advice: str) -> UnsupportedError:
    """Name a part of the user's problem, and its type, that cannot be translated."""
    return UnsupportedError(
        f"{what}, a {_kind(thing).__name__}, cannot be translated. {advice}".rstrip()
    )


@contextmanager
def needs_extra(extra: str) -> Iterator[None]:
    """Add to an `ImportError` how to install the framework."""
    try:
        yield
    except ImportError as missing:
        raise ImportError(
            f"botorch_palm.integration.{extra} needs the {extra} extra ({missing}). In a "
            f'clone, run: pip install ".[{extra}]"'
        ) from missing


def _kind(thing: Any) -> type:
    return thing if isinstance(thing, type) else type(thing)

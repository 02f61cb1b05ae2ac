"""Giving up on a search that is far beyond its default time limit."""

from __future__ import annotations

import math
import time

from botorch_palm._arguments.options import Options
from botorch_palm._driver.monitor import Monitor
from botorch_palm._search.sharing import SharedStep
from botorch_palm._search.tree import Tree

# A search is hopeless if two forecasts in a row are so many times its limit. A forecast
# can be hundreds of times too long, where a shell bound is about to end the search.
_HOPELESS = 200
# The first forecast comes after these seconds, or this share of the limit if that is less.
_PATIENCE, _PATIENCE_SHARE = 3.0, 0.3


class EarlyStop:
    """Says, between batches, whether it is useless to wait for the limit.

    A set gets better for as long as it is searched, so it is never given up.
    """

    def __init__(
        self, tree: Tree, step: SharedStep, monitor: Monitor, options: Options
    ) -> None:
        self._tree, self._step, self._monitor = tree, step, monitor
        self._started, self._limit = time.monotonic(), options.timeout_sec
        self._deadline = options.deadline
        self._next_verdict, self._was_hopeless = math.inf, False
        if options.may_give_up and tree.incumbent.is_one_point:
            self._next_verdict = min(_PATIENCE, _PATIENCE_SHARE * self._limit)

    def __call__(self) -> bool:
        seconds = time.monotonic() - self._started
        if seconds < self._next_verdict:
            return False
        was_hopeless, self._was_hopeless = self._was_hopeless, self._is_hopeless(seconds)
        self._next_verdict = seconds * (1.25 if self._was_hopeless else 2.5)
        if is_given_up := was_hopeless and self._was_hopeless:
            self._monitor.note_early_stop()
        return is_given_up

    def _is_hopeless(self, seconds: float) -> bool:
        tree = self._tree
        self._step.settle(self._deadline)
        if 16 * len(tree.frontier) <= tree.num_nodes:  # The tree has stopped growing.
            return False
        if self._was_hopeless:
            # The forecast knows nothing of the shell bounds that are yet to be tried.
            tree.review(self._deadline, self._limit / seconds)
        forecast = self._monitor.look_ahead()
        return forecast is not None and forecast.seconds > _HOPELESS * self._limit

"""GPyTorch sets and restores global settings, so two uses must not overlap."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import torch

_LOCK = threading.RLock()


@contextmanager
def using_gpytorch() -> Iterator[None]:
    """Hold the lock, and leave inference mode, whose tensors would spoil a model's caches.

    Take it before using an `Output` or a `Prediction`. Their cached properties need it, and
    in Python 3.11 hold a lock of their own, so the other order could deadlock.
    """
    with _LOCK, torch.inference_mode(False), torch.no_grad():
        yield

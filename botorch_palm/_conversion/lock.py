"""GPyTorch sets and restores global settings, so two uses must not overlap."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import torch

_LOCK = threading.RLock()


@contextmanager
def using_gpytorch() -> Iterator[None]:
    """Also leave inference mode, whose tensors would spoil a model's shared caches."""
    with _LOCK, torch.inference_mode(False), torch.no_grad():
        yield

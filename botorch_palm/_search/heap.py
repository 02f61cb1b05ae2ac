"""Keeps the bounds' temporary tensors on the heap."""

from __future__ import annotations

from functools import cache

import torch

# glibc adapts to blocks of up to 32 MiB.
_BLOCK_BYTES = 31 * 2**20


@cache
def prime_heap() -> None:
    """Allocate and free one large block, without touching its pages.

    glibc hands freed memory back to the system until it has seen a large block freed, as
    any program does that has used a large tensor. Until then every batch pays for page
    faults, which is a third of a long search's time. Other allocators do not mind.
    """
    torch.empty(_BLOCK_BYTES, dtype=torch.uint8, device="cpu")

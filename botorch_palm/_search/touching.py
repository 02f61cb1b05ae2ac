"""The pairs of boxes that share a point, found without comparing all pairs."""

from __future__ import annotations

import torch
from torch import Tensor

from botorch_palm._compiled.boxes import Boxes

# So many pairs are compared outright.
_MAX_PAIRS = 2**17


def touching(first: Boxes, second: Boxes) -> Tensor:
    """Return the `2 x n` rows of the pairs that share their case and a point.

    The first boxes are halved along each column in turn, as in a k-d tree. A half keeps
    those of the second that touch its hull.
    """
    ours, theirs = _ends(first), _ends(second)
    own, near = (torch.arange(len(b), device=b.case.device) for b in (first, second))
    found, parts = [], [(0, own, near)]
    while parts:
        depth, own, near = parts.pop()
        lower, upper = ours[..., own]
        if len(own) * len(near) <= _MAX_PAIRS or len(own) == 1:
            a, b = _touch(lower, upper, theirs[..., near]).nonzero().T
            found.append(torch.stack([own[a], near[b]]))
            continue
        hull = lower.amin(1, keepdim=True), upper.amax(1, keepdim=True)
        near = near[_touch(*hull, theirs[..., near])[0]]
        varying = (lower.amax(1) > hull[0][:, 0]).nonzero()[:, 0].tolist() or [0]
        order = lower[varying[depth % len(varying)]].argsort()
        parts += [(depth + 1, half, near) for half in own[order].chunk(2)]
    return torch.cat(found, 1)


def _ends(boxes: Boxes) -> Tensor:
    """Return `2 x (1 + d) x B` ends, with the case as one more column."""
    case = boxes.case.to(boxes.lower)[None]
    return torch.stack([torch.cat([case, end.T]) for end in (boxes.lower, boxes.upper)])


def _touch(lower: Tensor, upper: Tensor, others: Tensor) -> Tensor:
    least, most = others[:, :, None]
    return ((lower[..., None] <= most) & (upper[..., None] >= least)).all(0)

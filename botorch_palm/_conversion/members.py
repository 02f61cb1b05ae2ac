"""One member of a batched module: an output of a model, or a sample of an ensemble."""

from torch import Tensor


def pick(tensor: Tensor, member: int, event_dims: int) -> Tensor:
    """Return the member's last `event_dims` axes in float64, shared or not."""
    return pick_view(tensor.detach(), member, event_dims).double()


def pick_view(tensor: Tensor, member: int, event_dims: int) -> Tensor:
    """Return the same in the tensor's own dtype."""
    event = tensor.shape[max(0, tensor.dim() - event_dims) :]
    stacked = tensor.reshape(-1, *event)
    return stacked[member if len(stacked) > 1 else 0]

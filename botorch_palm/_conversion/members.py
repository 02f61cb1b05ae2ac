"""One member of a batched module: an output of a model, or a sample of an ensemble."""

from torch import Tensor


def pick(tensor: Tensor, member: int, event_dims: int) -> Tensor:
    """Return the member's last `event_dims` axes in float64, shared or not."""
    event = tensor.shape[max(0, tensor.dim() - event_dims) :]
    stacked = tensor.detach().reshape(-1, *event)
    return stacked[member if len(stacked) > 1 else 0].double()

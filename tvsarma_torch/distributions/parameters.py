"""Turning the numbers and tensors that parameterise a distribution into tensors of one shape."""

import torch
from torch import Tensor

from ..ops.checks import as_tensor_like, common_shape


def broadcast_parameters(**parameters: Tensor | float) -> list[Tensor]:
    """Broadcast the parameters. Numbers follow the first tensor's dtype and device."""
    like = next((p for p in parameters.values() if isinstance(p, Tensor)), torch.empty(()))
    tensors = {name: as_tensor_like(name, p, like) for name, p in parameters.items()}
    shape = common_shape("parameter", **{name: p.shape for name, p in tensors.items()})
    return [p.expand(shape) for p in tensors.values()]

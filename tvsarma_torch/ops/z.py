"""The Z(a, b) law: that of the logit of a Beta(a, b) variable. The model's η is Z(1/2, 1/2)."""

import math

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from .fusion import fused


@fused
def z_log_density(value: Tensor, a: Tensor | float = 0.5, b: Tensor | float = 0.5) -> Tensor:
    """The log density, less its constant ``-log B(a, b)``, which is ``-log π`` by default."""
    return a * logsigmoid(value) + b * logsigmoid(-value)


def z_quantile(level: Tensor) -> Tensor:
    """That of Z(1/2, 1/2), ``2 log tan(π level / 2)``, taken from the nearer tail."""
    half = level - 0.5
    tail = torch.tan(math.pi / 2 * (0.5 - half.abs()).clamp(min=torch.finfo(level.dtype).eps / 4))
    return -2 * half.sign() * tail.log()

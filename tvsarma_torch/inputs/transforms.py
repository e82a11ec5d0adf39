"""The scales that a model can be fitted on."""

import math

from torch import Tensor

from .arguments import check_choice

# What each transform's values are called.
WORDS = {"log": "logs", "sqrt": "square roots"}
_ZERO_LEVEL = 0.1  # a share of the mean


def check_transform(transform: str | None) -> None:
    check_choice("transform", transform, (None, *WORDS))


def transformed(y: Tensor, transform: str | None) -> Tensor:
    return y if transform is None else y.log() if transform == "log" else y.sqrt()


def untransformed(z: Tensor, transform: str | None) -> Tensor:
    """Back on the data's scale. A square root that the model puts below zero stands for zero."""
    return z if transform is None else z.exp() if transform == "log" else z.clamp(min=0).square()


def log_slope(y: Tensor, transform: str | None) -> Tensor:
    """The log of the transform's derivative, which turns a density of z into one of y."""
    if transform is None:
        return y.new_zeros(())
    return -y.log() if transform == "log" else -y.log() / 2 - math.log(2)


def positive(y: Tensor) -> Tensor:
    """Levels at which to take `log_slope`. It is infinite at zero, so a zero is raised a little."""
    return y.where(y != 0, _ZERO_LEVEL * y.nanmean())


def takes(y: Tensor, transform: str | None) -> Tensor:
    """Whether each value is in the transform's range. NaN is not."""
    return y > -math.inf if transform is None else y > 0 if transform == "log" else y >= 0

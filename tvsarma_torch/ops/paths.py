"""Checking and broadcasting the paths that define a series' distribution."""

from typing import NamedTuple

from torch import Tensor

from .checks import as_tensor_like, check_count, check_tensor, common_shape
from .structure import Structure


class Paths(NamedTuple):
    """``coefficients [..., time, coefficient]``, and ``sigma`` and ``mean``, ``[..., time]``."""

    coefficients: Tensor
    sigma: Tensor
    mean: Tensor


def check_paths(
    coefficients: Tensor,
    sigma: Tensor | float,
    mean: Tensor | float,
    structure: Structure,
    length: int | None,
    **others: tuple[int, ...],
) -> tuple[Paths, tuple[int, ...]]:
    """Give every path a time axis, of size 1 if it is constant, and find ``[*batch, time]``.

    ``others`` are further shapes ``[..., time or 1]`` that must agree with the paths.
    """
    check_tensor("coefficients", coefficients, structure.size)
    if coefficients.ndim == 1:
        coefficients = coefficients[None]
    sigma = as_tensor_like("sigma", sigma, coefficients)
    mean = as_tensor_like("mean", mean, coefficients)
    sigma, mean = (path[None] if path.ndim == 0 else path for path in (sigma, mean))
    if length is not None:
        check_count("length", length)
        others["length"] = (length,)
    shapes = {"coefficients": coefficients.shape[:-1], "sigma": sigma.shape, "mean": mean.shape}
    shape = common_shape("[..., time]", **shapes, **others)
    if shape[-1] == 0 or (length is not None and shape[-1] != length):
        raise ValueError(f"expected paths of {length or '1 or more'} times, got {shape[-1]}")
    return Paths(coefficients, sigma, mean), tuple(shape)

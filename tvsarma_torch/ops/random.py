"""Counter-based random numbers: a pure function of a lane's key, a stream and a position.

There is no generator state, so draws do not depend on threads, devices or the other lanes. The
hash is the finaliser of SplitMix64 (Steele, Lea and Flood, 2014).
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .fusion import fused
from .tensors import widest

GOLDEN = 0x9E3779B97F4A7C15 - 2**64
MULTIPLIERS = (0xBF58476D1CE4E5B9 - 2**64, 0x94D049BB133111EB - 2**64)
BLOCK = 2**36
GAMMA_ROUNDS = 8


class Source(NamedTuple):
    """The variates of one op: int64 ``keys [lane]`` and a stream number that no other op uses.

    An op that needs several arrays takes each from its own ``block`` of the stream.
    """

    keys: Tensor
    stream: int
    dtype: torch.dtype = torch.float64


def mix(bits: Tensor) -> Tensor:
    """Scramble int64 values, one to one."""
    bits = (bits ^ ((bits >> 30) & (2**34 - 1))) * MULTIPLIERS[0]
    bits = (bits ^ ((bits >> 27) & (2**37 - 1))) * MULTIPLIERS[1]
    return bits ^ ((bits >> 31) & (2**33 - 1))


def _blocks(source: Source, count: int, first: int, stop: int) -> Tensor:
    """``[lane, block, count]`` uniform draws."""
    keys = source.keys
    starts = torch.arange(first, stop, device=keys.device)[:, None] * BLOCK
    position = starts + torch.arange(1, count + 1, device=keys.device)
    bits = mix(mix(keys ^ source.stream)[:, None, None] + position * GOLDEN)
    draws = (((bits >> 12) & (2**52 - 1)).to(source.dtype) + 0.5) * 2.0**-52
    return draws.clamp(max=1 - torch.finfo(source.dtype).eps / 2)


def _box_muller(draws: Tensor) -> Tensor:
    radius, angle = torch.sqrt(-2 * draws[..., ::2].log()), 2 * math.pi * (draws[..., 1::2] - 0.5)
    return (radius[..., None] * torch.stack([angle.cos(), angle.sin()], -1)).flatten(-2)


@fused
def uniform(source: Source, count: int, block: int = 0) -> Tensor:
    """``[lane, count]`` uniform draws, strictly inside (0, 1)."""
    return _blocks(source, count, block, block + 1)[:, 0]


@fused
def normal(source: Source, count: int, block: int = 0) -> Tensor:
    """``[lane, count]`` standard normal draws."""
    return _box_muller(uniform(source, count + count % 2, block))[:, :count]


def normal_like(source: Source, like: Tensor, block: int = 0) -> Tensor:
    """Normal draws of shape ``[lane, time, column]``, filled one column after another."""
    _, length, columns = like.shape
    return normal(source, length * columns, block).unflatten(1, (columns, length)).mT


@fused
def gamma(source: Source, shape: Tensor) -> Tensor:
    """Gamma(shape, 1) draws for ``shape [lane, count]``, by Marsaglia and Tsang (2000).

    A fixed number of rounds keeps the host out of it; all fail with probability under 1e-10.
    """
    count, dtype = shape.shape[1], shape.dtype
    variates = _blocks(source, count + count % 2, 0, 2 * GAMMA_ROUNDS + 1).to(widest(shape.device))
    z, u = _box_muller(variates[:, 1::2])[..., :count].mT, variates[:, 2::2, :count].mT
    d = (torch.where(shape < 1, shape + 1, shape).to(z.dtype) - 1 / 3)[..., None]
    cube = (1 + z / torch.sqrt(9 * d)) ** 3
    accepted = u.log() < z * z / 2 + d * (1 - cube + cube.log())
    draws = (d * cube.abs()).gather(-1, accepted.to(torch.uint8).argmax(-1, keepdim=True))[..., 0]
    return (draws * torch.where(shape < 1, variates[:, 0, :count] ** (1 / shape), 1)).to(dtype)

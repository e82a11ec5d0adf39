"""The posterior of a vector random walk from zero under Gaussian potentials, by scans.

The walk is ``x[t] = x[t-1] + sd[t] u[t]`` with u standard normal, and the potentials are
``exp(linear[t]·x[t] - x[t]·curvature[t]·x[t] / 2)``. Results are the whitened steps u, which
keep their precision however small ``sd`` is.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from . import linalg
from .fusion import fused
from .recursion import matrix_scan, shift
from .tensors import product, without_tf32


def _information(curvature: Tensor, variance: Tensor, eye: Tensor) -> Tensor:
    """The curvature on ``x[t]`` from times t onward (Särkkä and García-Fernández, 2021)."""
    size = eye.shape[0]
    f, c, j = eye.expand(curvature.shape), torch.diag_embed(shift(variance, -1)), curvature
    step = 1
    while step < curvature.shape[1]:
        later_f, later_c, later_j = shift(torch.cat([f, c, j], -1), -step).split(size, -1)
        solved = linalg.solve(eye + c @ later_j, torch.cat([f, c], -1))
        damped_f, damped_c = solved.split(size, -1)
        j = j + f.mT @ later_j @ damped_f
        f, c = later_f @ damped_f, later_f @ damped_c @ later_f.mT + later_c
        step *= 2
    return (j + j.mT) / 2


class Factored(NamedTuple):
    """What the draws of one posterior share. With J the ``information`` and S = diag(sd):

    Attributes:
        root: the lower triangular L with ``L Lᵀ = (I + S J S)⁻¹``, a whitened step's covariance.
        response: ``L Lᵀ S``, which turns a pull on ``x[t]`` into that step's mean.
        carry: ``(I + J S²)⁻¹``, the share of a pull that passes on to ``x[t-1]``.
    """

    information: Tensor
    root: Tensor
    response: Tensor
    carry: Tensor
    sd: Tensor


@fused
@without_tf32
def _factor(curvature: Tensor, sd: Tensor) -> Factored:
    eye = torch.eye(sd.shape[-1], dtype=sd.dtype, device=sd.device)
    information = _information(curvature, sd * sd, eye)
    column, row = sd[..., None], sd[..., None, :]
    reverse = linalg.cholesky((eye + column * information * row).flip(-1, -2))
    root = linalg.solve_triangular(reverse.flip(-1, -2).mT, eye, upper=False)
    carry = linalg.inverse(eye + information * row * row)
    return Factored(information, root, root @ root.mT * row, carry, sd)


@fused
def _draw(factored: Factored, linear: Tensor, variates: Tensor) -> Tensor:
    information, root, response, carry, sd = factored
    future = matrix_scan(shift(carry, -1).flip(1))(linear.flip(1)[..., None]).flip(1)
    free = product(response, future) + product(root, variates[..., None])
    before = shift(matrix_scan(carry.mT)(sd[..., None] * free), 1)
    return (free - product(response, product(information, before)))[..., 0]


def smoother(curvature: Tensor, sd: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
    """Factor the posterior once, for ``curvature [lane, time, d, d]`` and ``sd [lane, time, d]``.

    The returned function maps ``linear`` and standard normal ``variates`` to a draw of the whitened
    steps. Zero variates give their mean.
    """
    return partial(_draw, _factor(curvature, sd))

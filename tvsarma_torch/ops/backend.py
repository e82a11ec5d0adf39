"""The two sets of ops that the samplers run on."""

from collections.abc import Callable
from functools import cache
from importlib import import_module

import torch

from . import (
    extended_kalman,
    likelihood,
    linear,
    log_variance,
    moves,
    noise,
    polya_gamma,
    shrinkage,
)


class Backend:
    """The ops that have twins: in torch, or compiled by Numba from the same file in `ops.twins`."""

    uniform = staticmethod(noise.uniform)
    normal = staticmethod(noise.normal)
    gamma = staticmethod(noise.gamma)
    draw_polya_gamma = staticmethod(polya_gamma.draw_polya_gamma)
    draw_shrinkage = staticmethod(shrinkage.draw_shrinkage)
    draw_constant_variance = staticmethod(log_variance.draw_constant_variance)
    draw_log_variance = staticmethod(log_variance.draw_log_variance)
    draw_stochastic_volatility = staticmethod(log_variance.draw_stochastic_volatility)
    draw_linear = staticmethod(linear.draw_linear)
    ffbsx = staticmethod(extended_kalman.ffbsx)
    curvature = staticmethod(likelihood.curvature)
    move_paths = staticmethod(moves.move_paths)

    def __init__(self, name: str) -> None:
        self.name = name
        for op in TWINNED if name == "numba" else ():
            setattr(self, op, _twin(getattr(self, op)))


TWINNED = tuple(name for name, op in vars(Backend).items() if isinstance(op, staticmethod))


def _twin(op: Callable[..., object]) -> Callable[..., object]:
    package, _, module = op.__module__.rpartition(".")
    return getattr(import_module(f"{package}.twins.{module}"), op.__name__)


@cache
def get_backend(name: str, device: torch.device, dtype: torch.dtype) -> Backend:
    """``"auto"`` is ``"numba"`` for float64 on the CPU, and ``"torch"`` for the rest."""
    if name not in ("auto", "torch", "numba"):
        raise ValueError(f"backend must be 'auto', 'torch' or 'numba', got {name!r}")
    compilable = device.type == "cpu" and dtype == torch.float64
    if name == "numba" and not compilable:
        raise ValueError(
            f"backend='numba' runs in float64 on the CPU, got {dtype} on {device}; "
            "use backend='torch'"
        )
    return Backend("numba" if compilable and name != "torch" else "torch")

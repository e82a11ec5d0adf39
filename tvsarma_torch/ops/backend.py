"""The two sets of ops that the samplers run on."""

from collections.abc import Callable
from functools import cache
from importlib import import_module
from typing import Any

import torch

# Each op with a twin, and the module that holds it both in `ops` and in `ops.twins`.
TWINNED = {
    "uniform": "noise",
    "normal": "noise",
    "gamma": "noise",
    "draw_polya_gamma": "polya_gamma",
    "draw_shrinkage": "shrinkage",
    "draw_constant_variance": "log_variance",
    "draw_log_variance": "log_variance",
    "draw_stochastic_volatility": "log_variance",
    "draw_linear": "linear",
    "ffbsx": "extended_kalman",
    "curvature": "likelihood",
    "hamiltonian": "hamiltonian",
    "move_variances": "collapsed",
    "move_jumps": "jumps",
}


class Backend:
    """The ops of `TWINNED`, as attributes: in torch, or compiled by Numba."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __getattr__(self, op: str) -> Callable[..., Any]:
        if op not in TWINNED:
            raise AttributeError(op)
        package = f"{__package__}.twins" if self.name == "numba" else __package__
        function = getattr(import_module(f"{package}.{TWINNED[op]}"), op)
        setattr(self, op, function)
        return function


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

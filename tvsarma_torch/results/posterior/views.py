"""A result's arrays in the shapes that users see: ``[chain, draw, *batch, ...]``."""

import math
from collections.abc import Iterator, Mapping

import torch
from torch import Tensor

from ...samplers import TIMED
from ...static.shock_kinds import EMPTY
from .result import Result
from .tables import has_results


def as_draws(result: Result, value: Tensor, *, timed: bool, device: torch.device) -> Tensor:
    """Move the series axis behind the draws, and stretch a constant over the time axis."""
    value = value.to(device)
    if timed and value.shape[3] == 1:
        value = value.expand(-1, -1, -1, len(result.panel.index), *value.shape[4:])
        if bool((result.panel.lengths < len(result.panel.index)).any()):
            inside = has_results(result).to(device)[:, None, None]
            value = value.where(inside[..., None] if value.ndim == 5 else inside, math.nan)
    value = value.movedim(0, 2)
    return value.reshape(*value.shape[:2], *result.panel.batch_shape, *value.shape[3:])


class Draws(Mapping[str, Tensor]):
    """A read-only mapping whose tensors are shaped, and moved to the device, when asked for.

    The calendar's effects are stored after those of the given regressors. Here they are apart, so
    that ``"beta"`` goes with `Posterior.exog` whether or not `auto` has chosen a calendar.
    """

    def __init__(self, result: Result, prefix: str, device: torch.device) -> None:
        self._result, self._prefix, self._device = result, prefix, device
        self._arrays = arrays = result.group(prefix)
        if "beta" in arrays:
            arrays["beta"] = arrays["beta"].masked_fill(
                result.unknown_effects()[:, None, None], math.nan
            )
            if (dated := result.panel.dated) is not None:
                arrays["beta"], arrays["calendar"] = arrays["beta"].tensor_split(
                    [-len(dated.names)], -1
                )
                if prefix == "draws" and not arrays["beta"].shape[-1]:
                    del arrays["beta"]

    def __getitem__(self, name: str) -> Tensor:
        timed = self._prefix == "draws" and name in TIMED
        value = self._arrays[name]
        if name == "shocks" and (shocks := self._result.panel.shocks) is not None:
            value = value.masked_fill(shocks[:, None, None, :, 1] == EMPTY, math.nan)
        return as_draws(self._result, value, timed=timed, device=self._device)

    def __contains__(self, name: object) -> bool:
        return name in self._arrays

    def __iter__(self) -> Iterator[str]:
        return iter(self._arrays)

    def __len__(self) -> int:
        return len(self._arrays)

    def __repr__(self) -> str:
        return f"<{self._prefix}: {', '.join(self)}>"

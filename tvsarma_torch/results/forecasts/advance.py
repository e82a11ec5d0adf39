"""Moving a forecast's origin over new observations, with every draw's parameters held."""

from dataclasses import replace

import torch
from torch import Tensor

from ...inputs.panel import Panel
from ...inputs.positions import on_positions, periods_of
from ...inputs.slots import slots_of
from ...inputs.transforms import transformed
from ...ops import waves
from ...ops.forecast import continue_series
from ...ops.polynomials import constrain
from ...ops.structure import Structure
from ..posterior.result import Result


def advanced(result: Result, longer: Panel) -> Result:
    """A result that forecasts from the end of ``longer``, and is good for nothing else.

    In each draw, a new value's error is the value less its one-step prediction. A missing value
    gets a normal error of that draw's σ. The coefficients, mean and σ stay where the fit ended.
    """
    if not result.fitted_rows():
        return replace(result, panel=longer)
    structure, periods = result.spec.structure, periods_of(result.spec)
    placed, before = on_positions(longer, periods), on_positions(result.panel, periods).spans[:, 1]
    series, chains, draws = result.arrays["origin/mean"].shape
    origin = {name: value.flatten(0, 2) for name, value in result.group("origin").items()}
    rows = torch.arange(series).repeat_interleave(chains * draws)
    y = transformed(placed.values, result.transform)
    coefficients = constrain(origin["paths"][:, None, : structure.size], structure)
    sigma = origin["log_variance"].div(2).exp()
    generator = torch.Generator().manual_seed(result.settings.seed)
    added = placed.spans[:, 1] - before
    if (shocks := result.panel.shocks) and shocks.doubts is not None:  # those are of the old end
        shocks = replace(shocks, doubts=shocks.doubts * (added == 0)[:, None, None])
    pattern = result.spec.parts.pattern
    if pattern.seasons:
        slots = slots_of(longer, result.spec, list(range(series)))
    if "length" in origin:
        origin["length"] = origin["length"] + added[rows]
    for ahead in range(int(added.max())):
        times = (before + ahead).clamp(max=y.shape[1] - 1)[rows]
        level = y[rows, times]
        if shocks:
            positions = (times - placed.spans[rows, 0])[:, None]
            level = level - shocks.take(rows).effect(origin["shocks"], positions)[:, 0]
        if placed.exog is not None:
            level = level - (placed.exog[rows, times] * origin["beta"]).sum(-1)
        size = sigma
        if pattern.seasons:
            here = slots[rows, (times - placed.spans[rows, 0]).clamp(max=slots.shape[1] - 1), None]
            level = level - waves.pattern(pattern.seasons, origin["waves"], here)[:, 0]
            size = sigma * pattern.profile(origin["profile"], here)[:, 0]
        guess = size * torch.randn(sigma.shape, generator=generator, dtype=sigma.dtype)
        new = _observe(origin, structure, coefficients, level.to(sigma.dtype), guess)
        for name, value in new.items():
            moved = torch.cat([origin[name], value[:, None]], 1)[:, 1:]
            origin[name] = moved.where((ahead < added)[rows, None], origin[name])
    arrays = {f"origin/{k}": v.unflatten(0, (series, chains, draws)) for k, v in origin.items()}
    return replace(result, panel=replace(longer, shocks=shocks), arrays={**result.arrays, **arrays})


def _observe(
    origin: dict[str, Tensor],
    structure: Structure,
    coefficients: Tensor,
    level: Tensor,
    guess: Tensor,
) -> dict[str, Tensor]:
    """The next entry of each history. Where ``level`` is missing, the error is ``guess``."""
    mean, pasts = origin["mean"][:, None], [origin[k] for k in ("values", "errors", "levels")]
    predicted = continue_series(coefficients, structure, torch.zeros_like(mean), mean, *pasts)[:, 0]
    error = torch.where(level.isnan(), guess, level - predicted)
    level = predicted + error
    earlier = sum(w * origin["levels"][:, -lag] for lag, w in structure.difference_terms[1:])
    return {"values": level + earlier - mean[:, 0], "errors": error, "levels": level}

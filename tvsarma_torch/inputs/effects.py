"""The effects that a model asks for, added to each series of a panel."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch

from ..ops.structure import MAX_DIFFERENCES, MAX_ORDER, Structure
from ..parts.calendar import DateEffects, date_effects, step_of
from ..samplers import Spec, minimum_length
from ..static.shock_kinds import EMPTY
from ..static.shocks import find_shocks
from .arguments import as_flag
from .panel import Panel


@dataclass(frozen=True)
class Effects:
    """The arguments of `TVSARMA` that add regressors of their own.

    ``optional`` names those that `auto` chose unasked. A fit that cannot have them goes without.
    """

    shocks: bool = False
    calendar: bool | str = False
    optional: tuple[str, ...] = field(default=(), compare=False)

    def __post_init__(self) -> None:
        as_flag("shocks", self.shocks)
        if not isinstance(self.calendar, bool | str) or self.calendar == "":
            raise TypeError(
                "calendar must be True, False or a country's code such as 'US', "
                f"got {self.calendar!r}"
            )

    @property
    def used(self) -> dict[str, bool | str]:
        return {name: value for name in ("shocks", "calendar") if (value := getattr(self, name))}


def available(
    effects: Effects, panel: Panel, spec: Spec, sampler: str
) -> tuple[Effects, list[str]]:
    """The effects less the optional ones that this fit cannot have, and a note on each."""
    notes = []
    for name in effects.optional:
        if obstacle := _obstacle(name, panel, spec, sampler):
            notes.append(f"{name}=True, which tv.auto chose, is left out: {obstacle}")
            rest = tuple(other for other in effects.optional if other != name)
            without: dict[str, Any] = {name: False, "optional": rest}
            effects = replace(effects, **without)
    return effects, notes


def _obstacle(name: str, panel: Panel, spec: Spec, sampler: str) -> str | None:
    if sampler == "ffbsx":
        return "sampler='ffbsx' takes no regressors"
    if name == "calendar":
        if (step := step_of(panel.index)) not in ("month", "quarter"):
            return "it needs monthly or quarterly dates"
        regressors = len(panel.exog_names) + len(DateEffects(step).names)
        if (panel.lengths - panel.gap_counts).max() < minimum_length(spec, regressors):
            return "there are too few values for its regressors"
    return None


def with_calendar(panel: Panel, calendar: bool | str) -> Panel:
    """Add the calendar's regressors. The series of median length decides on the holidays'."""
    if not calendar:
        return panel
    middle = int(panel.lengths.argsort()[(len(panel.names) - 1) // 2])
    return panel.with_dated(date_effects(panel.index, calendar, panel.index[panel.span(middle)]))


def with_shocks(panel: Panel, spec: Spec, transform: str | None, fewest: int = 0) -> Panel:
    """Search each good series of a panel that is `on_positions`, from its own values alone.

    The panel gets as many slots as any one series needs, and at least ``fewest``.
    """
    panel = replace(panel, shocks=None)
    structure, mean = spec.structure, spec.mean != "zero"
    if spec.mean == "varying":  # a random walk under noise is an MA once differenced
        p, d, q = structure.order
        order = p, min(d + 1, MAX_DIFFERENCES), min(q + 1, MAX_ORDER)
        structure, mean = Structure(order, structure.seasonal_order), False
    spare = panel.lengths - panel.gap_counts - minimum_length(spec, len(panel.exog_names))
    found = {}
    for row in range(len(panel.names)):
        if row not in panel.faults:
            y, _, exog = panel.left_aligned([row], transform)
            columns = np.zeros((y.shape[1], 0)) if exog is None else exog[0].numpy()
            found[row] = find_shocks(y[0].numpy(), columns, structure, mean, int(spare[row]))
    if not (slots := max(fewest, *map(len, found.values()))):
        return panel
    shocks = np.full((len(panel.names), slots, 2), EMPTY)
    for row, own in found.items():
        shocks[row, : len(own)] = np.reshape(own, (-1, 2))
    return replace(panel, shocks=torch.from_numpy(shocks))

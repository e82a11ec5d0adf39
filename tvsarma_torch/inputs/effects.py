"""The effects that a model asks for, added to each series of a panel."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..parts.calendar import DateEffects, date_effects, step_of
from ..parts.shocks import Shocks, search
from ..parts.terms import Term
from ..samplers import Spec, minimum_length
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
    terms: tuple[Term, ...] = ()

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
    dated = date_effects(panel.index, calendar, panel.index[panel.span(middle)])
    return panel.with_terms((*panel.terms, dated))


def with_shocks(panel: Panel, spec: Spec, transform: str | None, fewest: int = 0) -> Panel:
    """Search each good series of a panel that is `on_positions`, from its own values alone.

    The panel gets as many slots as any one series needs, and at least ``fewest``.
    """
    panel = replace(panel, shocks=None)
    spare = panel.lengths - panel.gap_counts - minimum_length(spec, len(panel.exog_names))
    found = {}
    for row in range(len(panel.names)):
        if row not in panel.faults:
            y, _, exog = panel.left_aligned([row], transform)
            columns = np.zeros((y.shape[1], 0)) if exog is None else exog[0].numpy()
            found[row] = search(y[0].numpy(), columns, spec.parts.mean, int(spare[row]))
    return replace(panel, shocks=Shocks.of(found, len(panel.names), fewest))

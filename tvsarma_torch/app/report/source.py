"""Where a report's data came from. This module loads no torch."""

from dataclasses import dataclass, field

import pandas as pd


@dataclass(frozen=True)
class Source:
    """What was read, and what was done to it on the way to the fit.

    Attributes:
        observed, trend: under ``--detrend``, the values and the local mean that was taken out of
            them (or of their logs, if ``logged``): a column a series, on the file's scale.
        warned: the command's warnings so far, but for those that the findings say anyway.
    """

    title: str = ""
    notes: tuple[str, ...] = ()
    command: str = ""
    observed: pd.DataFrame | None = None
    trend: pd.DataFrame | None = None
    logged: bool = False
    warned: list[str] = field(default_factory=list)

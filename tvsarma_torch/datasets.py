"""The real data sets that ship with the package. Credits are in ``inputs/data/CREDITS.md``."""

from pathlib import Path

import pandas as pd

from .inputs.time.index import regularize

__all__ = ["load_air", "load_eia", "load_traffic", "path"]

_FILES = {
    "air": "us_air_rpm_2000_2024.csv",
    "eia": "panel_eia_generation_2001_2022.csv",
    "traffic": "i94_traffic_hourly.csv",
}


def path(name: str) -> Path:
    """The CSV file of the data set ``"air"``, ``"eia"`` or ``"traffic"``."""
    if name not in _FILES:
        raise ValueError(f"no data set is called {name!r}; the names are {', '.join(_FILES)}")
    return Path(__file__).with_name("inputs") / "data" / _FILES[name]


def load_air() -> pd.Series:
    """US air traffic: thousands of revenue passenger miles in 290 months from January 2000.

    Source: US Bureau of Transportation Statistics (FRED series RPM), public domain.
    """
    return _load("air")["US air traffic"]


def load_eia() -> pd.DataFrame:
    """US net electricity generation: 255 months from January 2001, a column for each of 242 series.

    Source: US Energy Information Administration, public domain.
    """
    return _load("eia")


def load_traffic() -> pd.Series:
    """Vehicles an hour on Interstate 94: 17,520 hours, 104 of them NaN; periods 24 and 168.

    Source: Minnesota Department of Transportation via the UCI repository, CC BY 4.0.
    """
    return _load("traffic")["vehicles"]


def _load(name: str) -> pd.DataFrame:
    return regularize(pd.read_csv(path(name), index_col=0, parse_dates=True).astype("float64"))

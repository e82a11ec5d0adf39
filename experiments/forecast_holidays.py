"""Forecasts of the public holidays in the last year of traffic and of electricity demand.

Each is forecast by `tv.auto`, with a short run, from the midnight before it. Daily means have all
their past, and hours have eight weeks. The rest of that week is scored beside it.

    python -m experiments.forecast_holidays --demand vic_elec_halfhourly.csv

The file is tsibbledata's vic_elec, with the columns time_utc and demand.
"""

import argparse
import warnings
from pathlib import Path

import pandas as pd

import tvsarma_torch as tv
from tvsarma_torch.parts.public_holidays import package_calendar

RUN = {"chains": 2, "warmup": 100, "draws": 100, "thin": 1, "progress": False}
QUICK_RUN = RUN | {"warmup": 4, "draws": 4}
HOURS_OF_PAST = 8 * 168


def forecasts(y: pd.Series, country: str, hourly: bool, quick: bool) -> pd.DataFrame:
    """A row for each time of each holiday's week."""
    known, dates = package_calendar(country), y.index.date
    days = [day for day in sorted(set(dates[y.notna()]))[-365:] if day in known]
    tables = []
    for day in days[: 1 if quick else None]:
        past, future = y[dates < day], y[dates >= day][: 168 if hourly else 7]
        past = past[-HOURS_OF_PAST:] if hourly else past
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", tv.FitWarning)
            fit = tv.auto(past, calendar=country, **(QUICK_RUN if quick else RUN))
            frame = fit.forecast(len(future)).to_frame(level=80)
        median, low, high = (frame[f"TVSARMA-{k}"].to_numpy() for k in ("median", "lo-80", "hi-80"))
        table = pd.DataFrame({"error": (future - median).abs(), "width_80": high - low})
        table["within_80"] = future.between(low, high)
        table["days"] = ["holiday" if own in known else "other" for own in future.index.date]
        tables.append(table[(table.index.date == day) | (table["days"] == "other")].dropna())
    return pd.concat(tables)


def main(argv: list[str] | None = None) -> pd.DataFrame:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--demand", type=Path, help="without it, only traffic is scored")
    parser.add_argument("--quick", action="store_true", help="one holiday of daily data")
    args = parser.parse_args(argv)
    sets = {"traffic": (tv.datasets.load_traffic(), "US-MN")}
    if args.demand:
        demand = pd.read_csv(args.demand, index_col="time_utc", parse_dates=True)["demand"]
        sets["demand"] = demand.tz_convert("Australia/Melbourne").resample("h").mean(), "AU-VIC"
    scores = {}
    for name, (hours, country) in sets.items():
        days = hours.tz_localize(None).resample("D")
        steps = {"days": days.mean().where(days.count() >= 20)}
        for step, y in (steps if args.quick else steps | {"hours": hours}).items():
            table = forecasts(y, country, step == "hours", args.quick)
            scores[name, step] = table.groupby("days").mean()
    table = pd.concat(scores)
    print(table.round(2).to_string())
    return table


if __name__ == "__main__":
    main()

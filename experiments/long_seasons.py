"""Convergence at periods of a day and a week, in 6,300 sweeps.

The series are the last eight weeks of the shipped hourly traffic and, with --vic-elec, the last six
weeks of half-hourly demand: ``vic_elec`` of the R package tsibbledata, as a CSV with the time first
and a column ``demand``. Each gets a seasonal AR model, a differenced one with seasonal MA terms,
and that one again with a regular difference, a changing volatility, Student errors and shocks.
"""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

import tvsarma_torch as tv

from .common import Record, Study, diagnostics, make_parser


def models(day: int, transform: str | None) -> dict[str, tv.TVSARMA]:
    week = 7 * day
    seasons = {
        "AR": [(1, 0, 0, day), (1, 0, 0, week)],
        "differenced MA": [(0, 0, 1, day), (0, 1, 1, week)],
    }
    plain = {name: tv.TVSARMA((1, 0, 0), own, transform=transform) for name, own in seasons.items()}
    noise = {"volatility": "sv", "errors": "student", "shocks": True}
    robust = tv.TVSARMA((1, 1, 0), seasons["differenced MA"], transform=transform, **noise)
    return plain | {"robust MA": robust}


def measure(fit: tv.Fit) -> Record:
    return {"chain_means": fit.coefficients.mean(1).numpy()}


def main(argv: Sequence[str] | None = None) -> None:
    parser = make_parser("long_seasons", __doc__, samplers=False)
    parser.add_argument("--vic-elec", type=Path)
    parser.add_argument("--run-on", action="store_true", help="the robust model's default run")
    arguments = parser.parse_args(argv)
    study, rows = Study(arguments), {}
    data = {"traffic": (tv.datasets.load_traffic(), 24, 3 if study.quick else 8, None)}
    if arguments.vic_elec:
        demand = pd.read_csv(arguments.vic_elec, index_col=0, parse_dates=True)["demand"]
        data["demand"] = demand, 48, 6, "log"
    for title, (y, day, weeks, transform) in data.items():
        y = y.iloc[-weeks * 7 * day :]
        for i, (name, model) in enumerate(models(day, transform).items()):
            run = {} if arguments.run_on and model.effects.shocks else {"thin": 12}
            record = study.fit(f"{title}-{i}", model, y, "exact", measure, **run)
            rows[title, name] = diagnostics(record).iloc[0]
    study.table("long_seasons", "Four chains", pd.DataFrame.from_dict(rows, orient="index"))
    study.finish()


if __name__ == "__main__":
    main()

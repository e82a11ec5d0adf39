"""A year ahead on the log of US air traffic, from every second month since January 2021.

    python -m experiments.forecast_air RPM.csv

The file is monthly revenue passenger miles, from https://fred.stlouisfed.org/series/RPM.
"""

from pathlib import Path

import numpy as np

import tvsarma_torch as tv
from experiments.common import stand_in
from experiments.forecast_peers import Contest, make_parser, seasonal_naive, static_airline

FIRST_ORIGIN, HORIZON = "2021-01-01", 12


def main(argv: list[str] | None = None) -> None:
    parser = make_parser("forecast_air", __doc__)
    parser.add_argument("file", type=Path, nargs="?", help="a quick run can do without")
    arguments = parser.parse_args(argv)
    if not (arguments.file or arguments.quick):
        parser.error("give the data file")
    contest = Contest(arguments)
    y = np.log(tv.read_series(arguments.file).iloc[:, 0] if arguments.file else stand_in())
    origins = list(y.loc[FIRST_ORIGIN:].index[:-HORIZON:2])[: 1 if contest.quick else None]
    for origin in origins:
        contest.add_auto(y, origin, HORIZON)
        contest.add_gaussian("static airline", static_airline, y, origin, HORIZON)
        contest.add_gaussian("seasonal naive", seasonal_naive(12), y, origin, HORIZON)
    airline = tv.TVSARMA((0, 1, 1), (0, 1, 1, 12), "sv", errors="student")
    contest.add_backtest("time-varying airline", airline, y, origins, HORIZON)
    contest.report("origin")
    contest.finish()


if __name__ == "__main__":
    main()

"""A week ahead on hourly motorway traffic, which has periods 24 and 168 and gaps.

    python -m experiments.forecast_traffic

The origins are eight weeks apart, and each fit sees the eight weeks before its origin. tv.auto
chooses the model at the first origin. Its static peer has the same orders, constant coefficients,
a constant variance and normal errors. The model is also pooled as tv.auto pools it. Last, tv.auto
fits all but the last week of the two years.
"""

import warnings

import pandas as pd

import tvsarma_torch as tv
from experiments.forecast_peers import SCORES, Contest, make_parser, seasonal_naive

WEEK = 168


def main(argv: list[str] | None = None) -> None:
    contest = Contest(make_parser("forecast_traffic", __doc__).parse_args(argv))
    y, count, window = tv.datasets.load_traffic(), 6, 8 * WEEK
    if contest.quick:
        y, count, window = y.iloc[-4 * WEEK :], 1, 3 * WEEK
    origins = list(y.index[-WEEK - 1 :: -8 * WEEK][:count])[::-1]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tv.FitWarning)  # only the choice is used
        chosen = tv.auto(y[: origins[0]].iloc[-window:], warmup=0, draws=1, progress=False)
    print(*chosen.selection, sep="\n")
    model = chosen.model
    static = tv.TVSARMA(model.order, model.seasonal_order, mean=model.spec.mean, constant=True)
    for method, own in (("time-varying", model), ("static", static)):
        contest.add_backtest(method, own, y, origins, WEEK, window=window)
    contest.add_backtest("pooled", model, y, origins, WEEK, window=window, pool=True)
    for origin in origins:
        recent = y[origin - pd.Timedelta(hours=window - 1) :]
        contest.add_gaussian("seasonal naive", seasonal_naive(WEEK), recent, origin, WEEK)
    rows = contest.report("origin")

    contest.add_auto(y, origins[-1], WEEK, "tv.auto on all")
    print(f"\nOn all the data it chose {contest.rows[-1]['model']}")
    last = [row for row in contest.rows if row["origin"] == rows["origin"].max()]
    table = pd.DataFrame(last).set_index("method")[[*SCORES, "converged", "cpu_seconds"]]
    contest.table("last_week", "The last week", table)
    contest.finish()


if __name__ == "__main__":
    main()

"""How well shocks are found, and what looking for them costs on the paper's designs.

    python -m experiments.shocks search
    python -m experiments.shocks designs

``search`` simulates Gaussian series of 240 points from each model. It counts the episodes found in
clean ones, in ones with 5% of their values missing, and in ones whose errors are four times as
large for 12 or 40 steps. It then plants one pulse or shift of six error sds, or a fade of twelve
that halves in two steps, at a random time, and counts those found with the right time and kind.
``designs`` gives the MSE of the log spectrum with and without ``shocks=True``.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
import torch

import tvsarma_torch as tv
from tvsarma_torch.static.shock_kinds import FADES, PULSE, SHIFT, SPELL, Shock, shock_columns
from tvsarma_torch.static.shocks import find_shocks

from .designs import DESIGNS, LENGTH, OMEGA

SIZE, SPELL_RATIO, POINTS, LEAD_IN = 6.0, 4.0, 240, 300
PLANTED = {  # the kind, its size, and the kinds that count as right
    "pulse": (PULSE, SIZE, (PULSE,)),
    "shift": (SHIFT, SIZE, (SHIFT,)),
    "fade": (FADES[3], 2 * SIZE, FADES),
}
# Orders, and the multiplied-out AR (with differences) and MA polynomials as {lag: coefficient}.
_BOTH = {1: -1.0, 12: -1.0, 13: 1.0}
MODELS: dict[str, tuple[tuple, dict[int, float], dict[int, float]]] = {
    "white noise": (((0, 0, 0),), {}, {}),
    "AR 0.7": (((1, 0, 0),), {1: -0.7}, {}),
    "random walk": (((0, 1, 1),), {1: -1.0}, {}),
    "airline -0.4, -0.6": (((0, 1, 1), (0, 1, 1, 12)), _BOTH, {1: -0.4, 12: -0.6, 13: 0.24}),
    "airline -0.8, -0.95": (((0, 1, 1), (0, 1, 1, 12)), _BOTH, {1: -0.8, 12: -0.95, 13: 0.76}),
    "AR 0.9, seasonal 0.95": (((1, 0, 0), (1, 0, 0, 12)), {1: -0.9, 12: -0.95, 13: 0.855}, {}),
}


def simulate(name: str, count: int, rng: np.random.Generator, spell: int = 0) -> np.ndarray:
    _, ar, ma = MODELS[name]
    errors = rng.standard_normal((LEAD_IN + POINTS, count))
    errors[LEAD_IN + 100 :][:spell] *= SPELL_RATIO
    y = errors.copy()
    for t in range(13, len(y)):
        y[t] += sum(c * errors[t - k] for k, c in ma.items())
        y[t] -= sum(c * y[t - k] for k, c in ar.items())
    return y[LEAD_IN:].T


def found(y: np.ndarray, structure: tv.Structure) -> list[Shock]:
    mean = not structure.difference_span
    return find_shocks(y, np.zeros((len(y), 0)), structure, mean, len(y)).shocks


def episodes(series: np.ndarray, structure: tv.Structure) -> float:
    """The mean number found."""
    return np.mean([sum(kind != SPELL for _, kind in found(y, structure)) for y in series])


def search(name: str, count: int, seed: int) -> dict[str, float]:
    structure, rng = tv.Structure.from_orders(*MODELS[name][0]), np.random.default_rng(seed)
    row = {}
    for label, spell in (("clean", 0), ("spell_12", 12), ("spell_40", 40)):
        row[label] = episodes(simulate(name, count, rng, spell), structure)
    holed = np.where(rng.random((count, POINTS)) < 0.05, np.nan, simulate(name, count, rng))
    row["gaps"] = episodes(holed, structure)
    began = time.process_time()
    for label, (kind, size, right) in PLANTED.items():
        hits = []
        for y in simulate(name, count, rng):
            position = int(rng.integers(2, POINTS - 1))
            column = rng.choice([-size, size]) * shock_columns([(position, kind)], POINTS)[:, 0]
            hits.append(any(p == position and k in right for p, k in found(y + column, structure)))
        row[f"{label}s_found"] = np.mean(hits)
    return row | {"ms": 1000 * (time.process_time() - began) / (len(PLANTED) * count)}


def design(name: str, count: int, quick: bool) -> dict[str, float]:
    """A series with no shock has the same posterior either way, so it is fitted once."""
    own, length = DESIGNS[name], 120 if quick else LENGTH
    y, truth = own.simulate(count, length)[0], own.log_spectrum(length)
    counts = torch.tensor([len(found(series, own.structure)) for series in y.numpy()])
    run = {"warmup": 4, "draws": 4, "thin": 1} if quick else {"draws": 250, "thin": 2}

    def mse(series: torch.Tensor, shocks: bool) -> torch.Tensor:
        model = tv.TVSARMA(own.order, own.seasonal_order, shocks=shocks)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", tv.FitWarning)
            fit = model.fit(series, progress=False, **run)
        return (fit.log_spectrum(OMEGA, draws=100) - truth).square().mean((1, 2))

    plain = mse(y, False)
    shocked = plain.clone()
    if counts.any():
        shocked[counts > 0] = mse(y[counts > 0], True)
    return {
        "series_with_shocks": int((counts > 0).sum()),
        "mse": float(plain.mean()),
        "mse_with_shocks": float(shocked.mean()),
        "loss_percent": float(100 * (shocked.mean() / plain.mean() - 1)),
    }


def main(argv: list[str] | None = None) -> pd.DataFrame:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("study", choices=("search", "designs"))
    parser.add_argument("--series", type=int, help="default: 300 for search, and 20 for designs")
    parser.add_argument("--quick", action="store_true", help="a few series and sweeps")
    args = parser.parse_args(argv)
    if args.study == "search":
        count = args.series or (8 if args.quick else 300)
        rows = {name: search(name, count, seed) for seed, name in enumerate(MODELS, 100)}
    else:
        count = args.series or (2 if args.quick else 20)
        rows = {name: design(name, count, args.quick) for name in ("exp1", "exp2")}
    table = pd.DataFrame.from_dict(rows, orient="index")
    print(table.round(3).to_string())
    return table


if __name__ == "__main__":
    main()

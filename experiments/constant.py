"""False changes: seasonal series whose coefficients are constant, and one whose are not.

A *move* is a range of more than 0.1 in a coefficient over 40 steps. Its posterior probability is
averaged over series and coefficients, at the start, in the middle and at the end. The end has no
pre-sample, so it shows how much of an excess at the start is only for want of data on one side.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

import tvsarma_torch as tv
from tvsarma_torch.ops.polynomials import expand
from tvsarma_torch.samplers import RUNS

from .common import Record, Study, diagnostics, make_parser

LENGTH, WINDOW, AMOUNT = 240, 40, 0.1
LEAD_IN = 3000
# The window's last time.
PLACES = {"start": WINDOW - 1, "middle": (LENGTH + WINDOW) // 2, "end": LENGTH - 1}
JUMP_TIME = 30


class Case(NamedTuple):
    """A model, its coefficients, and those that it has before `JUMP_TIME` if they differ.

    With a ``swing``, log σ is a yearly wave of that amplitude, and the fit has ``"sv"``.
    """

    order: tuple[int, int, int]
    seasonal_order: list[tuple[int, int, int, int]]
    coefficients: tuple[float, ...]
    before: tuple[float, ...] | None = None
    swing: float = 0.0

    def model(self, presample: str | None = None) -> tv.TVSARMA:
        priors, volatility = tv.Priors(presample=presample), "sv" if self.swing else "constant"
        return tv.TVSARMA(self.order, self.seasonal_order, volatility, "zero", priors=priors)

    def simulate(self, count: int, seed: int = 0) -> np.ndarray:
        """``[count, LENGTH]``, begun long before. A series does not depend on ``count``."""
        structure = self.model().spec.structure
        path = torch.tensor(self.coefficients).double().repeat(LEAD_IN + LENGTH, 1)
        path[: LEAD_IN + JUMP_TIME] = torch.tensor(self.before or self.coefficients)
        ar, ma = (terms.numpy() for terms in expand(path, structure))
        ar_lags, ma_lags = np.array(structure.ar_lags, int), np.array(structure.ma_lags, int)
        errors = np.random.default_rng(seed).normal(size=(count, len(path)))
        errors *= np.exp(self.swing * np.sin(np.arange(len(path)) * np.pi / 6))
        y = errors.copy()
        for t in range(max(structure.ar_span, structure.ma_span), len(path)):
            y[:, t] += y[:, t - ar_lags] @ ar[t] + errors[:, t - ma_lags] @ ma[t]
        return y[:, LEAD_IN:]


CASES = {
    "AR(0.9)(0.95)": Case((1, 0, 0), [(1, 0, 0, 12)], (0.9, 0.95)),
    "MA(-0.4)(-0.9)": Case((0, 0, 1), [(0, 0, 1, 12)], (-0.4, -0.9)),
    "MA(-0.4)(-1)": Case((0, 0, 1), [(0, 0, 1, 12)], (-0.4, -1.0)),
    "AR(0.5)(0.97), seasonal MA -0.6": Case((1, 0, 0), [(1, 0, 1, 12)], (0.5, 0.97, -0.6)),
    "AR(0.5), 0.6 at period 4, 0.9 at 12": Case(
        (1, 0, 0), [(1, 0, 0, 4), (1, 0, 0, 12)], (0.5, 0.6, 0.9)
    ),
    "A real jump": Case((1, 0, 0), [(1, 0, 0, 12)], (0.5, 0.95), before=(0.5, -0.3)),
    "AR(0.6)(0.9), seasonal σ": Case((1, 0, 0), [(1, 0, 0, 12)], (0.6, 0.9), swing=0.9),
}


def measure(fit: tv.Fit) -> Record:
    """``[series, place, coefficient]``: the probability of a move."""
    return {"moves": fit.change_probability(AMOUNT, WINDOW - 1)[:, list(PLACES.values())].numpy()}


def main(argv: Sequence[str] | None = None) -> None:
    parser = make_parser("constant", __doc__, samplers=False)
    parser.add_argument("--series", type=int, default=25)
    parser.add_argument("--presample", choices=("stationary", "independent"))
    arguments = parser.parse_args(argv)
    study, run, rows = Study(arguments), RUNS["exact"], {}
    for i, (title, case) in enumerate(CASES.items()):
        y = case.simulate(2 if study.quick else arguments.series, seed=i)
        record = study.fit(f"case-{i}", case.model(arguments.presample), y, "exact", measure)
        moves, table = record["moves"], diagnostics(record)
        converged = table["status"] == "ok"
        soon = table["sweeps"] <= run.warmup + 2 * run.draws * run.thin
        rows[title] = {
            **dict(zip(PLACES, moves.mean((0, 2)), strict=True)),
            "series 90% sure of an early move": (moves[:, 0].max(1) > 0.9).sum(),
            "converged in one doubling": (converged & soon).mean(),
            "converged": converged.mean(),
            "CPU seconds": table["cpu_seconds"].sum(),
        }
    frame = pd.DataFrame.from_dict(rows, orient="index")
    study.table("constant", "The mean probability of a move, and convergence", frame)
    study.finish()


if __name__ == "__main__":
    main()

"""Small data and comparisons that the tests of fitting share."""

import numpy as np
import pandas as pd
import pytest
import torch

SHORT = {"chains": 2, "warmup": 10, "draws": 12, "thin": 1, "progress": False}
QUIET = pytest.mark.filterwarnings("ignore::tvsarma_torch.FitWarning")


def autoregression(length: int, phi: float = 0.6, seed: int = 0, name: str = "sales") -> pd.Series:
    values = np.random.default_rng(seed).standard_normal(length)
    for t in range(1, length):
        values[t] += phi * values[t - 1]
    return pd.Series(values, pd.date_range("2001-01-01", periods=length, freq="MS"), name=name)


def ragged_panel() -> pd.DataFrame:
    """One series is whole, one starts late and has gaps, one ends early, and one is short."""
    frame = pd.DataFrame({name: autoregression(90, seed=k) for k, name in enumerate("abcd")}) + 20
    frame.iloc[:10, 1] = frame.iloc[[30, 31, 60], 1] = np.nan
    frame.iloc[80:, 2] = frame.iloc[:58, 3] = np.nan
    return frame


def assert_identical(first: torch.Tensor, second: torch.Tensor) -> None:
    torch.testing.assert_close(first, second, rtol=0, atol=0, equal_nan=True)


def assert_same_fit(first, second) -> None:
    """Bit for bit, in all that a user can see."""
    mappings = ["origin", *(["draws", "sample_stats"] if first.settings.keep == "draws" else [])]
    for mapping in mappings:
        one, other = getattr(first, mapping), getattr(second, mapping)
        assert list(one) == list(other)
        for name in one:
            assert_identical(one[name], other[name])
    for table in ("summary", "static_summary", "imputations", "diagnostics"):
        one, other = getattr(first, table)(), getattr(second, table)()
        pd.testing.assert_frame_equal(one, other, check_exact=True)
    assert_identical(first.residuals, second.residuals)
    assert_identical(first.y, second.y)


def before_each_sweep(monkeypatch, action) -> None:
    """Call ``action(run)`` before every sweep of every chunk."""
    from tvsarma_torch.running.chunk import ChunkRun

    sweep = ChunkRun._sweep

    def watched(run):
        action(run)
        sweep(run)

    monkeypatch.setattr("tvsarma_torch.running.chunk.MOST_AT_ONCE", 1)
    monkeypatch.setattr(ChunkRun, "_sweep", watched)


def set_default_run(monkeypatch, **lengths) -> None:
    from tvsarma_torch.samplers import RUNS

    monkeypatch.setitem(RUNS, "exact", type(RUNS["exact"])(**lengths))

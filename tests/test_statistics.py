"""Medians, intervals, R-hat and ESS against NumPy, brute force and ArviZ."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tvsarma_torch import mcmc


def chains_of(chains: int, count: int, seed: int = 0) -> torch.Tensor:
    """Quantities that are antithetic, independent, sticky, apart, unequally wide, and tied."""
    rng = np.random.default_rng(seed)
    persistence = np.array([-0.7, 0.0, 0.5, 0.97, 0.3, 0.3, 0.6])
    draws = rng.standard_normal((chains, count, len(persistence)))
    for k in range(1, count):
        draws[:, k] += persistence * draws[:, k - 1]
    draws[0, :, 4] += 2
    draws[0, :, 5] *= 5
    draws[..., 6] = draws[..., 6].round()
    return torch.from_numpy(draws)


@pytest.mark.parametrize(("chains", "count"), [(4, 500), (2, 101), (3, 20), (4, 9), (2, 11)])
def test_rhat_and_ess_are_arvizs(chains, count):
    arviz = pytest.importorskip("arviz")
    draws = chains_of(chains, count)
    rhat, ess = mcmc.rhat_and_ess(draws)
    for k in range(draws.shape[-1]):
        own = draws[..., k].numpy()
        assert rhat[k].item() == pytest.approx(float(arviz.rhat(own, method="rank")), rel=1e-9)
        assert ess[k].item() == pytest.approx(float(arviz.ess(own, method="bulk")), rel=1e-9)


def test_ess_of_an_autoregression_is_its_theoretical_value():
    _, ess = mcmc.rhat_and_ess(chains_of(4, 20_000)[..., 2])
    assert ess.item() == pytest.approx(80_000 * (1 - 0.5) / (1 + 0.5), rel=0.06)


def test_one_chain_is_judged_by_its_halves():
    draws = chains_of(1, 400)[..., 1]
    assert mcmc.rhat_and_ess(draws)[0] < 1.03
    draws[:, 200:] += 3
    assert mcmc.rhat_and_ess(draws)[0] > 1.5


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(st.integers(1, 4), st.integers(1, 40), st.floats(0.05, 0.99), st.integers(0, 999))
def test_bands_are_the_median_and_the_shortest_interval(chains, count, probability, seed):
    draws = np.random.default_rng(seed).exponential(size=(chains, count))
    median, low, high = (v.item() for v in mcmc.bands(torch.from_numpy(draws), probability))
    flat = draws.ravel()
    widths = [
        b - a
        for a in flat
        for b in flat
        if ((a <= flat) & (flat <= b)).sum() > math.floor(probability * flat.size)
    ]
    assert median == pytest.approx(np.median(flat))
    assert high - low == min(widths)
    assert ((low <= flat) & (flat <= high)).mean() >= probability


def test_blocks_do_not_change_the_answer_and_a_nan_stays_in_its_place(monkeypatch):
    draws = chains_of(2, 50)[..., :6].reshape(2, 50, 2, 3).clone()
    draws[1, 7, 0, 1] = math.nan
    whole = torch.stack([*mcmc.bands(draws), *mcmc.rhat_and_ess(draws)])
    monkeypatch.setattr(mcmc, "BLOCK", 200)
    parts = torch.stack([*mcmc.bands(draws), *mcmc.rhat_and_ess(draws)])
    torch.testing.assert_close(parts, whole, equal_nan=True)
    assert whole[:, 0, 1].isnan().all() and whole.isnan().sum() == 5


def test_a_stuck_quantity_and_too_few_draws_give_nan():
    assert torch.stack(mcmc.rhat_and_ess(torch.ones(4, 50))).isnan().all()
    assert torch.stack(mcmc.rhat_and_ess(chains_of(4, 3))).isnan().all()
    with pytest.raises(ValueError, match=r"\[chain, draw, ...\], got \(5,\)"):
        mcmc.median(torch.ones(5))

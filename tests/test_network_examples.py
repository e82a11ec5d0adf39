"""The deep-learning examples and the likelihood benchmark, at small size."""

import math

import pandas as pd
import pyro
import pytest
import torch

from examples import hierarchical_svi, own_training_loop, recurrent_forecaster
from experiments import benchmark_likelihood, global_forecaster, walk_guide


@pytest.fixture(autouse=True)
def leave_global_state_alone():
    """The examples are scripts, and seed the global generators."""
    state = pyro.util.get_rng_state()
    with pyro.get_param_store().scope():
        yield
    pyro.util.set_rng_state(state)


def test_training_raises_the_held_out_score_under_both_heads():
    before = recurrent_forecaster.main(steps=1, series=8, samples=20)
    after = recurrent_forecaster.main(steps=15, series=8, samples=20)
    for head in ("Gaussian", "TV-SARMA"):
        assert after[head][0] > before[head][0] and 0 < after[head][1] < math.inf


def test_the_recurrent_network_reads_only_the_past():
    y = torch.arange(1.0, 31)[None]
    changed = y.index_fill(1, torch.arange(20, 30), -5.0)
    first, second = recurrent_forecaster.inputs(y), recurrent_forecaster.inputs(changed)
    assert torch.equal(first[:, :21], second[:, :21]) and not torch.equal(
        first[:, 21], second[:, 21]
    )


def test_svi_finds_the_shared_change():
    fitted, constant = hierarchical_svi.main(series=20, length=60, steps=250)
    assert fitted < constant


def test_the_benchmark_compares_like_with_like(tmp_path):
    """It checks each loop's value and gradients against ours before it times them."""
    benchmark_likelihood.main(["--quick", "--out", str(tmp_path)])
    assert set(pd.read_csv(tmp_path / "times.csv")["model"]) == set(benchmark_likelihood.MODELS)


@pytest.mark.parametrize("lightning", [False, True])
def test_a_loop_of_one_s_own_trains_the_forecaster(lightning, tmp_path, monkeypatch):
    if lightning:
        pytest.importorskip("lightning")
    monkeypatch.chdir(tmp_path)
    before, after = own_training_loop.main(lightning, epochs=3, series=8)
    assert after < 0.95 * before


def test_the_global_forecaster_s_study_scores_both_methods(tmp_path):
    global_forecaster.main(["--quick", "--out", str(tmp_path)])
    scores = pd.read_csv(tmp_path / "quick" / "scores.csv", index_col=0)
    assert list(scores.index) == ["tv.auto", "network, seed 0"] and scores.notna().all(axis=None)


def test_the_guides_study_scores_every_method(tmp_path):
    walk_guide.main(["--quick", "--out", str(tmp_path)])
    errors = pd.read_csv(tmp_path / "quick" / "errors.csv", index_col=0)["mean RMSE"]
    assert len(errors) == 3 and errors.between(0, 2).all()

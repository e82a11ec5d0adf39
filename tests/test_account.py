"""`fit.changes()`, and the report's words for it."""

import numpy as np
import pandas as pd
import pytest
from fitting_support import QUIET, SHORT
from statsmodels.tsa.arima_process import arma2ma

import tvsarma_torch as tv
from experiments import changes
from tvsarma_torch.app.report.source import Source
from tvsarma_torch.app.report.stories import in_brief, stories
from tvsarma_torch.app.report.study import Study
from tvsarma_torch.results.posterior.account import Quantity, carry_over, find_changes

pytestmark = QUIET
MONTHS = pd.date_range("2000-01-01", periods=240, freq="MS")
RUN = {"chains": 2, "warmup": 200, "draws": 100, "thin": 3, "progress": False}
COLUMNS = ["unique_id", "quantity", "start", "end", "before", "after", "probability"]
LATE = np.arange(240) >= 120


def series(regular=0.0, seasonal=0.0, sigma=1.0, seed=0):
    """(1 - regular L)(1 - seasonal L¹²) y = errors, where each may be a path."""
    regular, seasonal = np.broadcast_to(regular, 240), np.broadcast_to(seasonal, 240)
    y = sigma * np.random.default_rng(seed).normal(size=240)
    for t in range(13, 240):
        y[t] += regular[t] * y[t - 1] + seasonal[t] * (y[t - 12] - regular[t] * y[t - 13])
    return pd.Series(y, MONTHS)


def test_the_carry_over_is_the_ar_1_with_the_same_impulse_response():
    structure = tv.Structure.from_orders((2, 1, 1), (1, 0, 2, 12))
    coefficients = np.array([0.5, -0.3, 0.4, 0.2, -0.6, 0.3])  # the AR terms, and then the MA terms
    for period, ar, ma in (
        (1, np.polymul([1, -0.5, 0.3], [1, -1]), [1, 0.2]),
        (12, [1, -0.4], [1, -0.6, 0.3]),
    ):
        rho = carry_over(coefficients, structure, period)
        assert rho + rho**2 + rho**3 == pytest.approx(arma2ma(ar, ma, 4)[1:].sum())
    phi = np.linspace(-0.99, 0.99, 9)
    found = carry_over(phi[:, None], tv.Structure.from_orders((1, 0, 0)), 1)
    np.testing.assert_allclose(found, phi, atol=1e-12)


@pytest.mark.parametrize(
    ("knots", "expected"),
    [
        ({0: 0, 199: 0.05}, []),
        ({79: 0, 80: 0.6}, [(80, 80, 0, 0.6)]),
        ({49: 0, 50: 0.6, 119: 0.6, 120: 0.2}, [(50, 50, 0, 0.6), (120, 120, 0.6, 0.2)]),
        ({50: 0, 150: 1}, [(63, 138, 0, 1)]),
        ({99: 0, 100: 0.9, 101: 0}, []),
    ],
    ids=["too small", "jump", "spell", "slope", "spike"],
)
def test_changes_are_found_in_known_paths(knots, expected):
    path = np.interp(range(200), list(knots), list(knots.values()))
    draws = path + np.random.default_rng(0).normal(0, 0.02, (100, 1))
    found = list(find_changes(Quantity(draws, 0.1), 12, 0.85))
    assert len(found) == len(expected)
    for change, (start, end, before, after) in zip(found, expected, strict=True):
        assert change[:2] == pytest.approx((start, end), abs=(end - start) / 10)
        assert change[2:] == pytest.approx((before, after, 1), abs=0.06)


@pytest.mark.parametrize("moved", [80, 90])
def test_the_probability_is_the_share_of_draws_that_move(moved):
    draws = np.zeros((100, 200))
    for draw, time in zip(draws[:moved], np.linspace(90, 110, moved, dtype=int), strict=True):
        draw[time:] = 0.5
    found = list(find_changes(Quantity(draws, 0.1), 12, 0.85))
    assert [change.probability for change in found] == [0.9] * (moved == 90)
    assert all(90 <= change.start < 95 and 105 < change.end <= 110 for change in found)


@pytest.fixture(scope="module", params=["draws", "summaries"])
def panel(request):
    columns = {
        "still": series(0.5, 0.5),
        "persistence": series(np.where(LATE, 0.8, -0.2), seed=1),
        "strength of season 12": series(0.3, np.where(LATE, -0.3, 0.8), seed=2),
        "volatility": series(0.5, sigma=np.where(LATE, 3.0, 1.0), seed=3),
    }
    frame = pd.DataFrame(columns).assign(flat=1.0)
    frame.iloc[:40, 1] = frame.iloc[[70, 150], 2] = np.nan
    return tv.TVSARMA((1, 0, 0), (1, 0, 0, 12), "dsp").fit(frame, keep=request.param, **RUN)


def test_each_series_of_a_panel_gets_its_own_change_on_its_own_dates(panel):
    found = panel.changes()
    assert found.columns.tolist() == COLUMNS
    assert found["quantity"].tolist() == found["unique_id"].tolist() == list(panel.names[1:4])
    assert found["start"].between(MONTHS[96], MONTHS[126]).all()
    assert found["end"].between(MONTHS[114], MONTHS[144]).all()
    levels = found[["before", "after"]].to_numpy()
    np.testing.assert_allclose(levels, [[-0.2, 0.8], [0.8, -0.3], [1, 3]], rtol=0.15, atol=0.2)
    pd.testing.assert_frame_equal(panel.select("persistence").changes(), found[:1])
    none = panel.select("flat").changes()
    assert none.empty and none.columns.tolist() == COLUMNS
    with pytest.raises(ValueError, match="from 0.5 to 1"):
        panel.changes(95)


@pytest.mark.parametrize("keep", ["draws", "summaries"])
def test_a_moving_mean_is_in_the_account(keep, tmp_path):
    fit = tv.TVSARMA(mean="varying").fit(1e9 + series() + 3 * LATE, keep=keep, **RUN)
    fit.save(tmp_path / "fit")
    (change,) = tv.load(tmp_path / "fit").changes().itertuples()
    assert change.quantity == "level" and abs(change.end - MONTHS[120]).days < 100
    assert change.after - change.before == pytest.approx(3, abs=0.4)


def test_the_report_says_what_did_not_change_and_what_was_not_tested(panel):
    study = Study(panel.select("still"), None, Source())
    study.diagnostics = study.diagnostics.assign(status="ok")
    assert in_brief(study).startswith("No clear change was found in persistence, the strength")
    assert stories(study, 0)["persistence"].told[0].startswith("showed no lasting change")

    model = tv.TVSARMA((0, 1, 0), (0, 1, 1, 12))
    study = Study(model.fit(series(), **SHORT), None, Source())
    told = {name: story.told[0] for name, story in stories(study, 0).items()}
    assert "no short lag, so it has not shown" in told["persistence"]
    assert "holds it fixed" in told["volatility"] and "persistence" not in in_brief(study)


@pytest.mark.parametrize("keep", ["draws", "summaries"])
def test_under_a_clock_a_change_is_dated_to_its_block_and_said_to_be(keep, tmp_path, monkeypatch):
    y = series(np.where(np.arange(240) >= 123, 0.9, -0.6)) + np.resize([4.0, 0, -4], 240)
    fit = tv.TVSARMA((1, 0, 0), mean="varying", clock=24, seasons=12).fit(y, keep=keep, **RUN)
    (change,) = fit.changes().query("quantity == 'persistence'").itertuples()
    assert change.start == change.end == MONTHS[120]
    assert "in blocks of 24" in fit.plot("coefficients").axes[0].get_title("left")
    assert "dated to blocks of 24" in fit.plot("changes").axes[0].get_title("right")
    monkeypatch.setattr("tvsarma_torch.app.report.write.series_figures", lambda *_: ())
    page = tv.write_report(fit, tmp_path).read_text("utf-8")
    for words in ("in the block from Jan 2010", "once in 24 steps", "repeats every 12 steps"):
        assert words in page
    assert "has no coefficient at that period" in page


def test_the_study_tells_a_found_change_from_a_false_one(tmp_path):
    rows = [(0, "persistence", 110, 125, 0.2, 0.8), (1, "persistence", 60, 70, 0.2, 0.8)]
    rows += [(1, "persistence", 200, 210, 0.8, 0.5), (2, "volatility", 110, 125, 1, 2)]
    record = dict(pd.DataFrame(rows, columns=COLUMNS[:-1]).items())
    found = changes.counts(changes.designs(1)["AR from 0.2 to 0.8"], record)
    assert found == {"found": 2, "dates hold the truth": 1, "false": 2}
    changes.main(["--quick", "--air", "--out", str(tmp_path)])
    assert pd.read_csv(tmp_path / "quick" / "changes.csv")["series"].tolist() == [2] * 4

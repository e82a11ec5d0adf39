"""The figures draw the fit's own numbers, on its own dates."""

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from matplotlib import dates
from statsmodels.tsa.stattools import acf

import tvsarma_torch as tv
from tvsarma_torch.results import plots
from tvsarma_torch.results.plots import canvas
from tvsarma_torch.results.plots.checks import _expected_quantiles
from tvsarma_torch.results.plots.series import SeriesView, autocorrelation

pytestmark = pytest.mark.filterwarnings("ignore::tvsarma_torch.FitWarning")

RUN = {"chains": 2, "warmup": 10, "draws": 15, "thin": 1, "progress": False}
NAME = r"cost in $ \nonsense{ per $"
MONTHS = pd.date_range("2010-01-01", periods=72, freq="MS")


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape)


@pytest.fixture(scope="module")
def fit():
    y = pd.Series(np.exp(3 + 0.1 * noise(72)), MONTHS, name=NAME)
    y.iloc[[20, 21, 40]] = np.nan
    model = tv.TVSARMA((1, 0, 0), (0, 1, 1, 4), "sv", "varying", "student", transform="log")
    return model.fit(y, **RUN)


@pytest.fixture(scope="module")
def panel():
    frame = pd.DataFrame(noise(72, 4), MONTHS, columns=["whole", "late", "early", "flat"])
    frame.iloc[:20, 1] = frame.iloc[50:, 2] = np.nan
    frame["flat"] = 1.0
    return tv.TVSARMA((1, 0, 0)).fit(frame, keep="summaries", **RUN)


@pytest.mark.parametrize("kind", plots.KINDS)
def test_every_kind_renders_with_the_name_as_plain_text(fit, kind):
    before = dict.copy(mpl.rcParams)
    figure = fit.plot(kind)
    assert figure.get_suptitle().startswith(NAME)
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert dict.copy(mpl.rcParams) == before


def test_a_path_is_the_summary_on_the_dates(fit):
    (ax,) = fit.plot("coefficients", parameters="ma.S4.L4", level=80).axes
    rows = fit.summary(80).query("parameter == 'ma.S4.L4'")
    np.testing.assert_allclose(ax.lines[0].get_xdata(), dates.date2num(MONTHS))
    np.testing.assert_allclose(ax.lines[0].get_ydata(), rows["median"])
    edge = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert (edge.min(), edge.max()) == (rows["hdi_low"].min(), rows["hdi_high"].max())


def test_the_other_plots_hold_the_fits_numbers(fit):
    def line(kind, **options):
        return fit.plot(kind, **options).axes[0].lines[0].get_ydata()

    np.testing.assert_allclose(line("volatility"), fit.bands()["sigma"].median)
    np.testing.assert_allclose(line("residuals"), fit.residuals.where(fit.y.isfinite(), np.nan))
    np.testing.assert_allclose(line("changes", amount=1e-3), fit.change_probability(1e-3)[:, 0])
    (image,) = fit.plot("spectrogram").axes[0].images
    ends = fit.log_spectrum([0, np.pi]).T  # its bottom and top rows
    np.testing.assert_allclose(image.get_array()[[0, -1]], ends)


def test_imputations_stand_at_the_gaps(fit):
    dots = fit.plot("data").axes[0].lines[-1]
    np.testing.assert_allclose(dots.get_xdata(), dates.date2num(MONTHS[[20, 21, 40]]))
    np.testing.assert_allclose(dots.get_ydata(), fit.imputations()["median"])


def test_spectra_take_dates_and_positions(fit):
    lines = fit.plot("spectra", times=["2012-03", -1]).axes[0].lines
    assert [line.get_label() for line in lines] == ["Mar 2012", "Dec 2015"]
    expected = fit.log_spectrum(2 * np.pi * lines[0].get_xdata(), times=[26])[0]
    np.testing.assert_allclose(lines[0].get_ydata(), expected)


def test_a_ragged_series_is_drawn_and_forecast_on_its_own_dates(panel):
    late = panel.plot("coefficients", series="late").axes[0].lines[0]
    assert late.get_xdata()[0] == dates.date2num(MONTHS[20])
    forecast = panel.forecast(3, samples=51)
    median = forecast.plot("early").axes[0].lines[1]
    np.testing.assert_allclose(median.get_xdata(), dates.date2num(MONTHS[49:53]))
    np.testing.assert_allclose(median.get_ydata()[1:], forecast.median[2])
    assert len(forecast.plot().axes) == 4
    assert np.ptp(forecast.plot("flat").axes[0].lines[1].get_ydata()) == 0


def test_the_map_of_a_panel_is_sorted_by_change(panel):
    medians = panel.summary().query("parameter == 'ar.L1'").groupby("unique_id")["median"]
    order = (medians.max() - medians.min()).sort_values(ascending=False).index
    ax = panel.plot().axes[0]
    assert [label.get_text() for label in ax.get_yticklabels()] == [*order, "flat"]


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(1900, 1940),
        pd.period_range("2000Q1", periods=40, freq="Q"),
        pd.date_range("2023-10-28 12:00", periods=40, freq="h", tz="Europe/Oslo"),
        pd.timedelta_range("0s", periods=40, freq="h"),
        pd.Index([f"step {k:02}" for k in range(40)]),
    ],
    ids=lambda index: type(index).__name__,
)
def test_time_runs_forward_on_any_index(index):
    fit = tv.TVSARMA((1, 0, 0)).fit(pd.Series(noise(40), index), **RUN)
    past, ahead = fit.forecast(4, samples=20).plot().axes[0].lines[:2]
    assert (np.diff(np.append(past.get_xdata(), ahead.get_xdata()[1:])) > 0).all()
    (line,) = fit.plot("spectra", times=index[5]).axes[0].lines
    expected = fit.log_spectrum(2 * np.pi * line.get_xdata(), times=[5])[0]
    np.testing.assert_allclose(line.get_ydata(), expected, rtol=1e-12)


def test_mistakes_are_named(fit, panel):
    with_empty = tv.TVSARMA().fit(np.stack([noise(40), np.full(40, np.nan)]), **RUN)
    for call, message in (
        (lambda: fit.plot("pie"), "kind must be one of"),
        (lambda: fit.plot("data", level=80), "no option 'level'"),
        (lambda: fit.plot("coefficients", parameters=["ar.L9"]), "no parameter 'ar.L9'"),
        (lambda: fit.plot("spectra", times="1999"), "outside the series"),
        (lambda: panel.plot("volatility"), "pass series="),
        (lambda: panel.plot(series="flat"), "constant"),
        (lambda: with_empty.forecast(2, samples=20).plot(1), "no forecast"),
        (lambda: panel.plot("traces", series="late"), "keep='summaries'"),
    ):
        with pytest.raises((ValueError, TypeError), match=message):
            call()


def test_thinning_a_long_band_keeps_its_spikes():
    high = np.zeros(50_000)
    high[31_337] = 9.0
    x, low, kept = canvas.envelope(np.arange(50_000.0), -high, high)
    assert len(x) == canvas.MAX_POINTS and (low.min(), kept.max()) == (-9, 9)
    assert abs(x[kept.argmax()] - 31_337) < 50_000 / canvas.MAX_POINTS


def test_autocorrelations_match_statsmodels_across_gaps():
    values = noise(200).cumsum()
    values[[3, 90, 91]] = np.nan
    expected = acf(values, nlags=24, missing="conservative")[1:]
    np.testing.assert_allclose(autocorrelation(values, 12), expected, atol=1e-10)


def test_student_quantiles_match_scipy(fit):
    from scipy import stats

    shares = np.array([0.001, 0.1, 0.5, 0.975])
    expected = stats.t.ppf(shares, float(fit.origin["dof"].median()))
    np.testing.assert_allclose(_expected_quantiles(SeriesView(fit), shares)[0], expected, atol=2e-3)
    top = fit.plot("residuals").axes[0]
    band = top.patches[0].get_window_extent().transformed(top.transData.inverted())
    assert band.y1 == pytest.approx(expected[-1], abs=2e-3)

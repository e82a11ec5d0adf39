"""Every form of series and regressors gives the same panel."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tvsarma_torch.inputs.panel import MAX_LENGTH, as_panel

DATES = pd.date_range("2001-01-01", periods=24, freq="MS")


def wide() -> pd.DataFrame:
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(24, 3)), DATES, ["b", "a", "c"])
    frame.iloc[:5, 1] = frame.iloc[20:, 2] = frame.iloc[10, 0] = np.nan
    return frame


def long() -> pd.DataFrame:
    frame = wide().rename_axis("ds").reset_index()
    return frame.melt("ds", var_name="unique_id", value_name="y").dropna()


def test_arrays_keep_their_batch_shape_and_are_copied():
    y = torch.arange(24.0, dtype=torch.float64).reshape(2, 3, 4).requires_grad_()
    panel = as_panel(y)
    assert (panel.batch_shape, panel.names) == ((2, 3), (0, 1, 2, 3, 4, 5))
    assert torch.equal(panel.values, y.detach().reshape(6, 4))
    assert panel.values.data_ptr() != y.data_ptr()
    assert as_panel([1, 2, None, 4]).gap_counts.tolist() == [1]
    assert as_panel(np.ma.masked_equal([1, 9, 3], 9)).gap_counts.tolist() == [1]
    assert as_panel([[1, 2, 3], [4, 5]]).spans.tolist() == [[0, 3], [0, 2]]


def test_nans_at_the_ends_are_padding_in_a_panel_and_gaps_alone():
    panel = as_panel(wide())
    assert panel.spans.tolist() == [[0, 24], [5, 24], [0, 20]]
    assert panel.gap_counts.tolist() == [1, 0, 0]
    lone = as_panel(wide()["a"])
    assert (lone.spans.tolist(), lone.batch_shape, lone.names) == ([[0, 24]], (), ("a",))


@settings(max_examples=10, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 999), st.booleans())
def test_a_shuffled_long_frame_equals_the_wide_one(seed, as_text):
    frame = long().assign(x=lambda f: 2 * f["y"]).sample(frac=1, random_state=seed)
    if as_text:
        frame["ds"] = frame["ds"].astype(str)
    forms = ["x", ["x"], frame["x"], frame["x"].sort_index(), frame["x"].to_numpy()]
    for exog in (*forms, frame[["unique_id", "ds", "x"]].iloc[::-1]):
        panel = as_panel(frame, exog)
        assert list(panel.index) == list(DATES)
        np.testing.assert_array_equal(panel.values, wide()[list(panel.names)].T)
        seen = ~panel.values.isnan()
        assert torch.equal(panel.exog[..., 0][seen], 2 * panel.values[seen])


def test_a_long_frame_may_have_its_keys_in_the_index():
    keyed = long().set_index(["unique_id", "ds"])
    for y in (keyed, keyed["y"].rename("sales")):
        np.testing.assert_array_equal(as_panel(y).values, wide().T)


def test_a_skipped_date_is_a_gap_and_its_regressor_is_interpolated():
    y = pd.Series(np.arange(24.0), DATES).drop(DATES[7]).iloc[::-1]
    for exog in (3 * y.to_numpy(), 3 * y.sort_index(), pd.DataFrame({"x": 3 * y.to_numpy()})):
        panel = as_panel(y, exog)
        assert panel.values[0].isnan().nonzero().tolist() == [[7]]
        np.testing.assert_allclose(panel.exog[0, :, 0], 3 * np.arange(24))


def test_regressors_are_aligned_on_dates_and_shared():
    dates = pd.date_range("2000-01-01", periods=60, freq="MS")
    exog = pd.DataFrame({"month": dates.month, "year": dates.year}, dates)
    for form in (exog, exog.rename_axis("ds").reset_index(), exog.to_period()):
        panel = as_panel(wide(), form)
        assert panel.exog_names == ("month", "year")
        assert panel.exog[2, 13].tolist() == [2, 2002]
    panel = as_panel(wide().assign(x=np.arange(24)), "x")
    assert (panel.names, panel.exog.shape) == (("b", "a", "c"), (3, 24, 1))


def test_faults_belong_to_their_series():
    exog = pd.Series(1.0, DATES[2:], name="price")
    panel = as_panel(wide().assign(note="text"), exog)
    assert set(panel.faults) == {0, 2, 3}
    assert "'price' is missing or infinite at 2001-01-01" in panel.faults[0]
    assert "not numeric" in panel.faults[3]


@pytest.mark.parametrize(
    ("y", "exog", "error", "message"),
    [
        ("air.csv", None, TypeError, "got str"),
        (3.0, None, TypeError, "got float"),
        (["a", "b"], None, TypeError, "not numeric"),
        (pd.Series([1, "n/a"], name="sales"), None, TypeError, "'sales'.*'n/a'"),
        (torch.ones(4, dtype=torch.cfloat), None, TypeError, "real numbers"),
        ([], None, ValueError, "empty"),
        (pd.DataFrame(), None, ValueError, "empty"),
        (np.zeros(MAX_LENGTH + 1), None, ValueError, "1,000,001 steps, past the limit"),
        (pd.concat([long(), long().tail(1)]), None, ValueError, "'c': the time 2002-08-01"),
        (long().drop(columns="y"), None, ValueError, "'y' is missing"),
        (wide().set_axis(["a", "a", "b"], axis=1), None, ValueError, "two series are named 'a'"),
        (wide(), np.ones((23, 2)), ValueError, r"\[24, k\] or \[3, 24, k\].*got \(23, 2\)"),
        (wide(), "price", ValueError, "'price', which y does not have"),
        (wide(), pd.Series(1.0, DATES.shift(99)), ValueError, "none of y's times"),
    ],
)
def test_bad_input_is_named(y, exog, error, message):
    with pytest.raises(error, match=message):
        as_panel(y, exog)

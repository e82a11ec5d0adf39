"""Polars and Arrow give what pandas gives, and an update takes any numbers that a fit takes."""

from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import torch
from fitting_support import QUIET, SHORT, assert_identical, assert_same_fit, autoregression

import tvsarma_torch as tv

pl, pa = pytest.importorskip("polars"), pytest.importorskip("pyarrow")
pytestmark = QUIET
MODEL = tv.TVSARMA((1, 0, 0))
KINDS = {
    "polars": pl.from_pandas,
    "lazy": lambda frame: pl.from_pandas(frame).lazy(),
    "arrow": lambda frame: pa.Table.from_pandas(frame, preserve_index=False),
    "batch": lambda frame: pa.RecordBatch.from_pandas(frame, preserve_index=False),
}


def table(**more):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(40, 3)), columns=["y", "b", "price"])
    return frame.assign(day=pd.Categorical(np.resize(["u", "v", "w"], 40)), **more)


def story(to, frame):
    fit = MODEL.fit(to(frame[:34]), ["price", "day"], **SHORT)
    fit = fit.update(to(frame[34:37]), ["day", "price"], progress=False)
    future = frame[37:].iloc[:, ::-1]
    forecast = fit.forecast(3, to(future), samples=20)
    return fit, forecast.samples, tv.crps(forecast, to(future.drop(columns=["price", "day"])))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "frame",
    [
        table(),
        table(when=pd.date_range("2020", periods=40).date),
        table(
            unique_id="a", ds=pd.date_range("2021-03-27", periods=40, freq="h", tz="Europe/Oslo")
        ),
    ],
    ids=["no times", "wide", "long"],
)
def test_a_table_fits_updates_forecasts_and_scores_as_in_pandas(kind, frame):
    (fit, *got), (same, *wanted) = story(KINDS[kind], frame), story(lambda f: f, frame)
    assert (fit.names, fit.exog_names) == (same.names, ("price", "day=v", "day=w"))
    assert list(map(str, fit.index)) == list(map(str, same.index))
    for one, other in zip(got, wanted, strict=True):
        assert_identical(one, other)


def test_rows_without_times_go_by_position():
    y, x = table()["y"].set_axis(range(1, 41)), table()[["price"]]
    fit = MODEL.fit(y, pl.from_pandas(x), **SHORT)
    np.testing.assert_array_equal(fit.exog, x)
    named = MODEL.fit(pl.Series("sales", [None, *y]), **SHORT)
    assert named.names == ("sales",) and len(named.imputations()) == 1


def test_an_update_takes_any_real_number_or_array():
    fit = MODEL.fit(autoregression(30), **SHORT)
    wanted = fit.update([2.0], progress=False)
    scalars = [2, np.float32(2), np.int8(2), Decimal(2), Fraction(2), np.array(2), torch.tensor(2)]
    scalars.append(pa.scalar(2))
    arrays = [(2,), range(2, 3), pd.array([2]), pd.Index([2]), pl.Series([2]), pa.array([2])]
    for new in (*scalars, *arrays, pa.chunked_array([[2]]), torch.tensor([2.0]).bfloat16()):
        assert_same_fit(fit.update(new, progress=False), wanted)
    with pytest.raises(TypeError, match="real numbers"):
        fit.update(2j)


def test_one_new_value_takes_one_number_as_its_regressor():
    fit = MODEL.fit(autoregression(30), np.arange(30.0) % 4, **SHORT)
    assert fit.update(np.float32(1), 3, progress=False).exog[-1].tolist() == [3]


def test_an_arrow_dictionary_of_numbers_is_categorical_inside_pandas_too():
    labels = pa.table({"shop": pa.array([30, 10, 20] * 10).dictionary_encode()})
    fit = MODEL.fit(np.arange(30.0) % 7, labels.to_pandas(types_mapper=pd.ArrowDtype), **SHORT)
    assert fit.exog_names == ("shop=20", "shop=30")
    assert fit.exog[:3].tolist() == [[0, 1], [0, 0], [1, 0]]

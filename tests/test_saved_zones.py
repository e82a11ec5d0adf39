"""A saved fit keeps its local times, whatever kind of zone they are in."""

import datetime
import json
import pickle
import time
import zoneinfo

import numpy as np
import pandas as pd
import pytest
from dateutil import tz
from fitting_support import QUIET, SHORT

import tvsarma_torch as tv
from tvsarma_torch.results.storage.times import index_from_json, index_to_json

pytestmark = [QUIET, pytest.mark.skipif(not hasattr(time, "tzset"), reason="sets the zone")]
# Rules, which need no database: Berlin's, and one of the south that shifts by half an hour.
BERLIN, LORD_HOWE = "CET-1CEST,M3.5.0,M10.5.0/3", "AAA-10:30BBB-11,M10.1.0,M4.1.0"


@pytest.fixture
def move_to(monkeypatch):
    """Sets the machine's zone."""
    yield lambda zone: monkeypatch.setenv("TZ", zone) or time.tzset()
    monkeypatch.undo()
    time.tzset()


def under_another_name(name):
    zone = pickle.loads(pickle.dumps(tz.gettz(name)))
    zone._filename = "/etc/localtime"
    return zone


ZONES = {
    "the machine's": tz.tzlocal,
    "a file with no zone's name": lambda: under_another_name("America/St_Johns"),
    "dateutil's": lambda: tz.gettz("America/Santiago"),
    "zoneinfo": lambda: zoneinfo.ZoneInfo("Europe/Dublin"),
    "fixed": lambda: datetime.timezone(datetime.timedelta(minutes=-210)),
    "fixed, with seconds": lambda: datetime.timezone(datetime.timedelta(seconds=1172)),
}


def wall(times, zone):
    return times.tz_convert(zone).tz_localize(None)


@pytest.mark.parametrize("kind", ZONES)
def test_a_zone_reads_the_same_on_another_machine_and_in_the_future(kind, move_to):
    move_to(LORD_HOWE)
    zone, times = ZONES[kind](), pd.date_range("2021-06", "2022-12", freq="30min", tz="UTC")
    record, expected = index_to_json(times[:48].tz_convert(zone)), wall(times, zone)
    move_to("UTC0")
    loaded = index_from_json(json.loads(json.dumps(record)))
    assert loaded.tz_convert("UTC").equals(times[:48]) and wall(times, loaded.tz).equals(expected)
    again = index_from_json(index_to_json(pickle.loads(pickle.dumps(loaded))))
    assert wall(times, again.tz).equals(expected)


@pytest.mark.parametrize(("start", "freq"), [("2024-02-20", "D"), ("2024-10-25 10:00", "h")])
def test_a_fit_in_the_machines_zone_forecasts_and_updates_over_a_change_of_the_clocks(
    start, freq, move_to, tmp_path
):
    move_to(BERLIN)
    times = pd.date_range(start, periods=46, freq=freq, tz=tz.tzlocal())
    y = pd.Series(np.random.default_rng(0).normal(size=46), times)
    tv.TVSARMA((1, 0, 0)).fit(y[:36], **SHORT).save(tmp_path / "fit")
    loaded = tv.load(tmp_path / "fit")
    assert list(map(str, loaded.forecast(10).dates())) == list(map(str, times[36:]))
    assert list(map(str, loaded.update(y[36:], progress=False).index)) == list(map(str, times))

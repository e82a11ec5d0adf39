"""A global forecaster's panel as tensors and JSON, and back."""

from dataclasses import asdict
from typing import Any

from torch import Tensor

from ..inputs.categories import Column
from ..inputs.panel import Panel
from ..results.storage.fits import _name_from_json, _name_to_json
from ..results.storage.times import calendar_from_json, index_from_json, index_to_json


def pack_panel(panel: Panel) -> tuple[dict[str, Tensor], dict[str, Any]]:
    tensors = {"panel/values": panel.values, "panel/spans": panel.spans}
    if panel.exog is not None:
        tensors["panel/exog"] = panel.exog[:1] if panel.exog.stride(0) == 0 else panel.exog
    return tensors, {
        "names": [_name_to_json(name) for name in panel.names],
        "index": index_to_json(panel.index),
        "calendar": panel.calendar and asdict(panel.calendar),
        "categories": panel.categories,
        "batch_shape": panel.batch_shape,
        "exog_names": panel.exog_names,
    }


def unpack_panel(tensors: dict[str, Tensor], record: dict[str, Any]) -> Panel:
    names, exog = tuple(map(_name_from_json, record["names"])), tensors.get("panel/exog")
    return Panel(
        tensors["panel/values"],
        names,
        index_from_json(record["index"]),
        tensors["panel/spans"],
        tuple(record["batch_shape"]),
        None if exog is None else exog.expand(len(names), -1, -1),
        tuple(record["exog_names"]),
        calendar=calendar_from_json(record["calendar"]),
        categories=tuple(Column(name, tuple(levels)) for name, levels in record["categories"]),
    )

"""Older formats, brought up to today's when they are read."""

import hashlib
import json
from typing import Any

from torch import Tensor

from ..version import __version__
from .states import pack


def run_name(identity: dict[str, Any]) -> str:
    """What ties a checkpoint's chunks to its manifest."""
    return hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()


def from_version_1(
    tensors: dict[str, Tensor], record: dict[str, Any]
) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """A fit, a checkpoint's manifest or one of its chunks, as version 2 holds it."""
    if "chunk" in record:
        return tensors, record
    if "chunks" in record:
        identity = record | {"library version": __version__}
        return tensors, {"identity": identity, "run": run_name(record), "plan": 1}
    # A fit. Its chains took each time for a step, and go on doing so.
    states: list[dict[str, Tensor]] = [{} for _ in record["state_rows"]]
    for key in [key for key in tensors if key.startswith("state")]:
        number, _, name = key.removeprefix("state").partition("/")
        states[int(number)][name] = tensors.pop(key)
    packed, shapes = pack(states)
    return tensors | packed, record | {"state_shapes": shapes, "calendar": None, "categories": []}

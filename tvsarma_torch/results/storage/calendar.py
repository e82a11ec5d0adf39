"""The calendar's term as tensors and JSON, and back."""

from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...parts.calendar import DateEffects
from ...parts.holidays import DaysOff
from ...parts.weeks import Weeks

_PREFIX = "panel/dated/"


def dated_to_json(term: DateEffects | None) -> tuple[dict[str, Tensor], dict[str, Any] | None]:
    if term is None:
        return {}, None
    record = asdict(term)
    arrays = [name for name, value in record.items() if isinstance(value, np.ndarray)]
    return {_PREFIX + name: torch.from_numpy(record.pop(name)) for name in arrays}, record


def dated_from_json(tensors: dict[str, Tensor], record: dict[str, Any]) -> DateEffects:
    """A term that has no arrays is the same for every series."""
    own = {k.removeprefix(_PREFIX): v.numpy() for k, v in tensors.items() if k.startswith(_PREFIX)}
    kind: Any = DateEffects if not own else Weeks if record["step"] == "week" else DaysOff
    dates = tuple(map(tuple, record.get("dates", ())))
    return kind(**record | own | {"holidays": tuple(record["holidays"]), "dates": dates})

"""The chunks' last states, end to end in a few tensors, so that the header does not grow."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable

import torch
from torch import Tensor

Shapes = list[dict[str, list[int]]]


def pack(states: Iterable[dict[str, Tensor]]) -> tuple[dict[str, Tensor], Shapes]:
    """Flat tensors ``state/NAME/DTYPE``, and the shape of each chunk's piece of each."""
    pieces, shapes = defaultdict(list), []
    for state in states:
        own = {f"state/{k}/{str(v.dtype).removeprefix('torch.')}": v for k, v in state.items()}
        shapes.append({key: list(value.shape) for key, value in own.items()})
        for key, value in own.items():
            pieces[key].append(value.flatten())
    return {key: torch.cat(parts) for key, parts in pieces.items()}, shapes


def unpack(tensors: dict[str, Tensor], shapes: Shapes) -> list[dict[str, Tensor]]:
    """The inverse of `pack`."""
    used, states = Counter[str](), []
    for own in shapes:
        state = {}
        for key, shape in own.items():
            name, size = key.removeprefix("state/").rpartition("/")[0], math.prod(shape)
            state[name] = tensors[key].narrow(0, used[key], size).reshape(shape)
            used[key] += size
        states.append(state)
    return states

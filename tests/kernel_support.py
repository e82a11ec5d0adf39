"""What the tests of devices and of the Triton kernels share."""

import pytest
import torch
from sampler_support import keys, normals, problem, spec
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from tvsarma_torch.ops import fusion
from tvsarma_torch.ops.collapsed import Round
from tvsarma_torch.samplers import Cycle, make_sampler, prepare

# With no card, conftest.py turns on Triton's interpreter, which runs kernels on CPU tensors.
DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
each_dtype = pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)


def each_move_once(sampler):
    """Cut an exact sampler's schedule to one move of each kind."""
    if hasattr(sampler, "schedule") and sampler.schedule.rounds:
        rounds = ((sampler.schedule.rounds[-1][0], Round(-2, 0, shifts=1, shears=1)),)
        jumps = tuple({jump.kind: jump for jump in sampler.schedule.jumps}.values())
        sampler.schedule = sampler.schedule._replace(trajectories=1, rounds=rounds, jumps=jumps)
    return sampler


def small_sampler(name, dtype, length, lanes=2):
    """A torch sampler of one of `sampler_support.MODELS` or an airline model, and its state."""
    placement = {"dtype": dtype, "device": DEVICE}
    if name == "exact airline":
        y = normals(0, lanes, length).cumsum(1)
        given = prepare(spec((0, 1, 1), (0, 1, 1, 4)), y, **placement)
    else:
        given = problem(name, length, lanes, **placement)
    sampler = make_sampler(name.split()[0], given, "torch")
    with fusion.kernels_on(None):
        return sampler, sampler.init(keys(lanes))


def assert_sweeps_agree(sampler, state, sweeps=1):
    """Sweeps on the kernels, with none of them failing, end where those in plain torch do."""
    found = []
    for device_type in (DEVICE, None):
        own = state
        with fusion.kernels_on(device_type):
            for _ in range(sweeps):
                own, _ = sampler.step(own)
        found.append(own.to_dict())
    assert fusion._checked and not fusion._failed
    tolerance = 1e-7 if state.steps.dtype == torch.float64 else 5e-3
    torch.testing.assert_close(*found, atol=tolerance, rtol=tolerance, equal_nan=True)


class Recording(TorchDispatchMode):
    """What a CUDA graph keeps: each operation, its Python numbers, and the memory that it used."""

    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        assert "lift_fresh" not in str(func), "a tensor was made on the host"
        assert "_local_scalar_dense" not in str(func), "a value was read by the host"
        result = func(*args, **kwargs or {})
        if not (func.is_view or torch.Tag.inplace_view in func.tags):
            tensors = tree_map_only(torch.Tensor, torch.detach, (args, kwargs or {}, result))
            self.calls.append((func, *tensors))
        return result

    def replay(self):
        for func, args, kwargs, kept in self.calls:
            results = tree_leaves(func(*args, **kwargs))
            for old, new in zip(tree_leaves(kept), results, strict=True):
                if old is not None and old.data_ptr() != new.data_ptr():
                    old.copy_(new)


def assert_replays(sampler, state, replays):
    """A cycle that is recorded once replays, bit for bit, to the draws of eager sweeps."""
    for _ in range(fusion.CHECKS):
        state, _ = sampler.step(state)
    cycle = Cycle(sampler, state)
    with Recording() as graph:
        replayed = cycle()
    for _ in range(replays):
        graph.replay()
    for _ in range((1 + replays) * sampler.cycle):
        state, info = sampler.step(state)
    found, expected = (cycle.state.to_dict(), replayed), (state.to_dict(), info)
    torch.testing.assert_close(found, expected, atol=0, rtol=0, equal_nan=True)

"""What the tests of the Triton kernels share."""

import pytest
import torch
from sampler_support import keys, normals, problem, spec

from tvsarma_torch.ops import fusion
from tvsarma_torch.ops.collapsed import Round
from tvsarma_torch.samplers import make_sampler, prepare

# With no card, conftest.py turns on Triton's interpreter, which runs kernels on CPU tensors.
DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
each_dtype = pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)


def each_move_once(sampler):
    """Cut an exact sampler's schedule to one move of each kind."""
    if hasattr(sampler, "schedule") and sampler.schedule.rounds:
        rounds = ((sampler.schedule.rounds[-1][0], Round(-2, 0, shifts=1, shears=1, births=1)),)
        jumps = tuple({jump.kind: jump for jump in sampler.schedule.jumps}.values())
        sampler.schedule = sampler.schedule._replace(rounds=rounds, jumps=jumps)
    return sampler


def small_sampler(name, dtype, length, lanes=2):
    """A torch sampler of a model of sampler_support.py or of an airline model, and its first state."""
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

"""What a GPU needs of the torch back end: no host reads, few operations, and a safe float32."""

from dataclasses import fields, replace

import pytest
import torch
from sampler_support import MODELS, keys, normals, problem, spec, started
from torch._subclasses import FakeTensorMode

from experiments.benchmark_device import Operations
from tvsarma_torch.ops.collapsed import Round
from tvsarma_torch.ops.polynomials import constrain
from tvsarma_torch.samplers import make_sampler, prepare

cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no CUDA device")
# Fake tensors do not notice the checks that these make on the host.
SYNCING = (
    "_local_scalar_dense",
    "nonzero",
    "_linalg_check_errors",
    "linalg_cholesky.",
    "linalg_inv.",
    "linalg_solve.",
)


@pytest.mark.parametrize("name", ["ffbsx seasonal sv", "ffbsx ar dsp", "exact sv", "exact rich"])
def test_a_sweep_runs_under_fake_tensors(name):
    real = problem(name, length=42, lanes=3)
    with FakeTensorMode() as mode:
        tensors = {f.name: getattr(real, f.name) for f in fields(real)[1:]}
        fake = replace(real, **{k: mode.from_tensor(v).to("meta") for k, v in tensors.items()})
        sampler = make_sampler(MODELS[name][0], fake)
        if hasattr(sampler, "schedule"):  # fake tensors are slow: each kind of move once
            _, rounds, jumps = sampler.schedule
            rounds = ((rounds[-1][0], Round(-2, 0, shifts=1, shears=1, births=1)),)
            jumps = tuple({jump.kind: jump for jump in jumps}.values())
            sampler.schedule = sampler.schedule._replace(rounds=rounds, jumps=jumps)
        state = sampler.init(torch.zeros(3, dtype=torch.long, device="meta"))
        state, info = sampler.step(state, warmup=5)
        results = [*info.values(), *sampler.draw(state).values(), *sampler.origin(state).values()]
    assert {tensor.device.type for tensor in results} == {"meta"}


@pytest.mark.parametrize("name", MODELS)
def test_a_sweep_calls_no_operation_that_waits_for_the_device(name):
    sampler, state = started(name, "torch")
    state, _ = sampler.step(state, warmup=5)
    with Operations() as seen:
        sampler.draw(sampler.step(state, warmup=5)[0])
    assert not [op for op in seen.counts if any(word in op for word in SYNCING)]


def test_the_exact_sweeps_operations_grow_as_the_log_of_the_length():
    counts = []
    for length in (31, 127, 499):
        sampler = make_sampler(
            "exact", prepare(spec((1, 0, 0), (0, 0, 1, 12)), normals(0, 1, length)), "torch"
        )
        state, _ = sampler.step(sampler.init(keys(1)))
        with Operations() as seen:
            sampler.step(state)
        counts.append(seen.total)
    assert counts[2] - counts[1] <= 1.05 * (counts[1] - counts[0])
    assert counts[2] < 1.6 * counts[0]


@pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=cuda)])
@pytest.mark.parametrize("name", ["exact", "ffbsx"])
def test_float32_keeps_the_float64_posterior(name, device):
    """Chains that the compiled sampler has brought to the posterior stay there in float32."""
    y = normals(0, 1, 81)
    y = y[:, 1:] + torch.where(torch.arange(80) < 40, 0.7, -0.6) * y[:, :-1]
    lanes, model = (
        torch.zeros(128, dtype=torch.long),
        spec((0, 0, 1), volatility="dsp", mean="constant"),
    )
    double = make_sampler(name, prepare(model, y).take(lanes))
    state = double.init(keys(128))
    for _ in range(300):
        state, _ = double.step(state, warmup=150)
    single = make_sampler(name, prepare(model, y, dtype=torch.float32, device=device).take(lanes))
    moved = {
        k: (v.float() if v.is_floating_point() else v).to(device)
        for k, v in state.to_dict().items()
    }
    narrow = type(state).from_dict(moved)
    for _ in range(25):
        state, narrow = double.step(state)[0], single.step(narrow)[0]
    assert narrow.steps.dtype == torch.float32 and narrow.steps.isfinite().all()

    def summary(draw):
        coefficients = constrain(draw["theta"], model.structure)[:, ::16, 0]
        return (
            torch.cat([coefficients, draw["mu"], draw["kappa"], draw["sigma"][:, ::40].log()], 1)
            .cpu()
            .double()
        )

    change = summary(single.draw(narrow)) - summary(double.draw(state))
    assert (change.mean(0).abs() < 4 * change.std(0) / 128**0.5).all()


@pytest.mark.parametrize("name", ["ffbsx seasonal sv", "exact rich"])
def test_one_float32_block_matches_float64_on_the_same_noise(name):
    found = []
    for dtype in (torch.float64, torch.float32):
        sampler, state = started(name, "torch", dtype=dtype)
        if name.startswith("exact"):
            state, _ = sampler.update_paths(sampler.tune(state), sampler.random(state))
        else:
            state = sampler.update_coefficients(state, sampler.random(state))
        found.append(state.steps.cumsum(1).double())
    torch.testing.assert_close(*found, atol=2e-3, rtol=0)


@cuda
@pytest.mark.parametrize("name", MODELS)
def test_a_sweep_on_cuda_never_waits_for_the_device(name):
    sampler, state = started(name, device="cuda")
    state, _ = sampler.step(state, warmup=5)
    torch.cuda.set_sync_debug_mode("error")
    try:
        state, info = sampler.step(state, warmup=5)
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert info["log_likelihood"].isfinite().all()

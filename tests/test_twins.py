"""Each compiled twin against its torch op, on the arguments that real sweeps give it."""

import inspect
import math

import pytest
import torch
from sampler_support import MODELS, normals, ops, source, started
from scipy import stats

from tvsarma_torch.distributions import PolyaGamma, Z
from tvsarma_torch.ops.backend import TWINNED, Backend
from tvsarma_torch.ops.numba.lanes import load, store, z_log_density
from tvsarma_torch.ops.numba.launch import NumbaKernel
from tvsarma_torch.ops.shrinkage import Hyperprior

# These two reject and retry in different ways, so they agree in distribution only.
REJECTING = {"draw_polya_gamma", "draw_shrinkage"}
# One twin stops at a residual, and the other takes a slope by a finite difference.
TOLERANCES = {"draw_linear": 1e-3, "move_paths": 1e-5}


@pytest.fixture
def compared(monkeypatch):
    """Make each twin check itself against its op whenever it is called; collect their names."""
    seen = set()

    def checking(name, twin, op):
        def call(*arguments):
            seen.add(name)
            found = twin(*arguments)
            tolerance = TOLERANCES.get(name, 1e-7)
            torch.testing.assert_close(
                found,
                op(*arguments),
                atol=tolerance,
                rtol=tolerance,
                equal_nan=name != "draw_linear",
                msg=lambda text: f"{name}: {text}",
            )
            return found

        return call

    for name in set(TWINNED) - REJECTING:
        twin, op = getattr(ops("numba"), name), getattr(ops("torch"), name)
        monkeypatch.setattr(ops("numba"), name, checking(name, twin, op))
    return seen


def test_each_twin_matches_its_op_on_the_same_noise(compared):
    for name in MODELS:
        sampler, state = started(name, "numba")
        for _ in range(4):
            state, info = sampler.step(state, warmup=3)
        assert info["log_likelihood"].isfinite().all(), name
    assert compared == set(TWINNED) - REJECTING


@pytest.mark.parametrize("name", TWINNED)
def test_a_twin_has_its_ops_signature(name):
    twin, op = (inspect.signature(getattr(ops(b), name)).parameters for b in ("numba", "torch"))
    assert list(twin.values()) == [p for p in op.values() if p.kind != p.KEYWORD_ONLY]


@NumbaKernel
def _z_density(first, stop, eta):
    values = load(eta, first)
    for t in range(values.shape[1]):
        values[0, t] = z_log_density(values[0, t])
    store(eta, first, values)


def test_the_twins_follow_the_pyro_distributions():
    eta = 20 * normals(0, 4, 30)
    expected = Z(loc=eta.new_zeros(())).log_prob(eta)
    _z_density(4, 30, eta)
    torch.testing.assert_close(eta - math.log(math.pi), expected)
    tilt = torch.tensor([[0.0], [1.3], [-1.5], [9.0]], dtype=torch.float64)
    grid = torch.linspace(-8, 2, 4001, dtype=torch.float64)
    density = (PolyaGamma(tilt).log_prob(grid.exp()) + grid).exp()
    levels = torch.cumulative_trapezoid(density, grid)
    for backend in ("numba", "torch"):
        draws = ops(backend).draw_polya_gamma(source(4), tilt.repeat(1, 10_000))
        found = levels.gather(1, torch.searchsorted(grid[1:], draws.log()))
        assert stats.kstest(found, "uniform", axis=1).pvalue.min() > 1e-3


def test_the_shrinkage_twin_matches_in_distribution():
    lanes = 4000
    h = (-8 + 3 * normals(0, 1, 25, 3)).expand(lanes, -1, -1)
    steps = (h[:1] / 2).exp().mul(normals(1, 1, 25, 3)).expand(lanes, -1, -1)
    mu, kappa = (torch.tensor(v).double().expand(lanes, 3) for v in ([-7, -8, -9], [0.9, 0.2, 0.0]))
    priors = Hyperprior(0, -9, 2, 0.9, 0.1), Hyperprior(2, -6, 1, offset=1e-4)
    found = [
        ops(name).draw_shrinkage(source(lanes, stream), steps, h, mu, kappa, priors)
        for stream, name in enumerate(("numba", "torch"))
    ]
    ours, theirs = (torch.cat([h[:, ::6].flatten(1), mu, kappa], 1) for h, mu, kappa in found)
    assert stats.ks_2samp(ours, theirs).pvalue.min() > 1e-4
    assert torch.equal(found[0][0][..., 1], h[..., 1]) and torch.equal(
        found[0][2][:, 1:], kappa[:, 1:]
    )


@pytest.mark.parametrize("name", ["exact ma", "exact sv", "exact rich", "ffbsx seasonal sv"])
def test_eight_lanes_at_once_give_the_draws_of_four(name):
    found = []
    assert [Backend("numba", twins).width for twins in ("numba", "wide_numba")] == [4, 8]
    for twins in ("numba", "wide_numba"):
        sampler, state = started(name, Backend("numba", twins), lanes=11)
        for _ in range(4):
            state, _ = sampler.step(state, warmup=3)
        found.append(state.to_dict())
    torch.testing.assert_close(*found, atol=0, rtol=0, equal_nan=True)


def test_a_twin_refuses_single_precision():
    with pytest.raises(TypeError, match="float64"):
        ops("numba").gamma(source(2), torch.ones(2, 3))

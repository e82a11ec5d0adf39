"""The public sweep: purity, lanes that stay apart, starting values, and other step priors."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from sampler_support import MODELS, keys, normals, ops, problem, spec, started
from scipy import stats

import tvsarma_torch as tv
from tvsarma_torch.ops.jumps import LIFT, SLIDE, SPLIT
from tvsarma_torch.ops.shrinkage import Hyperprior
from tvsarma_torch.ops.walks import log_step_limits, step_sd
from tvsarma_torch.samplers import Priors, Start, State, make_sampler, prepare
from tvsarma_torch.samplers.cycle import Replay


def run(sampler, state, sweeps, warmup=0):
    for _ in range(sweeps):
        state, _ = sampler.step(state, warmup)
    return state


def assert_same(a, b):
    torch.testing.assert_close(a.to_dict(), b.to_dict(), atol=0, rtol=0, equal_nan=True)


@pytest.mark.parametrize("name", MODELS)
def test_a_step_is_a_pure_function_of_the_state(name, backend):
    sampler, state = started(name, backend)
    state = run(sampler, state, 1, warmup=5)
    saved = State.from_dict({k: v.clone() for k, v in state.to_dict().items()})
    after = run(sampler, state, 1, warmup=5)
    assert_same(state, saved)
    assert_same(after, run(sampler, saved, 1, warmup=5))


@pytest.mark.parametrize("name", ["ffbsx seasonal sv", "exact rich"])
def test_a_failed_lane_harms_no_other(name, backend):
    sampler, state = started(name, backend)
    state = run(sampler, state, 1)
    spoilt = {
        k: getattr(state, k).index_fill(0, torch.tensor([1]), torch.nan)
        for k in ("steps", "values")
    }
    broken = replace(state, **spoilt)
    others = torch.tensor([0, 2, 3, 4])
    after = run(sampler, broken, 2)
    assert after.errors[1].isnan().any()
    assert_same(after.take(others), run(sampler, state, 2).take(others))


@pytest.mark.parametrize("name", ["ffbsx ar dsp", "exact rich"])
def test_threads_do_not_change_the_draws(name):
    sampler, state = started(name, lanes=37, length=700)
    before, results = torch.get_num_threads(), []
    try:
        for threads in (1, 2):
            torch.set_num_threads(threads)
            results.append(run(sampler, state, 3, warmup=3))
    finally:
        torch.set_num_threads(before)
    assert_same(*results)


def test_tuning_stops_with_warm_up():
    sampler, state = started("exact ma")
    state = run(sampler, state, 5, warmup=5)
    torch.testing.assert_close(
        run(sampler, state, 8, warmup=5).tuning, state.tuning, atol=0, rtol=0
    )


@pytest.mark.parametrize("name", ["ffbsx", "exact"])
def test_starting_values_are_used(name):
    sampler = make_sampler(name, prepare(spec(), 50 * normals(0, 2, 40)))
    start = Start(coefficients=[0.9, -0.4], mu=[[-17.0], [-13.0]], kappa=0.2, sigma=[3.0, 7.0])
    draw = sampler.draw(sampler.init(keys(2), start, chain=torch.arange(2)))
    close = lambda found, expected: torch.testing.assert_close(found, found.new_tensor(expected))  # noqa: E731
    close(tv.ops.polynomials.to_partial(draw["initial"]), [[0.9, -0.4]] * 2)
    close(draw["log_step_variance"][:, 7], [[-17, -17], [-13, -13]])
    close(draw["kappa"], [[0.2, 0.2]] * 2)
    close(draw["sigma"], [[3], [7]])


@pytest.mark.parametrize(
    ("start", "message"),
    [
        (Start(coefficients=[1.0, 0.0]), "stable and invertible"),
        (Start(mu=[1, 2, 3]), "broadcast"),
        (Start(kappa=1.5), "between -1 and 1"),
        (Start(sigma=0), "positive"),
        (Start(mu=math.nan), "finite"),
    ],
)
def test_bad_starting_values_are_named(start, message):
    with pytest.raises(ValueError, match=message):
        make_sampler("exact", prepare(spec(), normals(0, 1, 40))).init(keys(1), start)


def test_ffbsx_says_what_it_cannot_take():
    with pytest.raises(ValueError, match="cannot take missing values; use sampler='exact'"):
        make_sampler("ffbsx", problem("exact rich"))


@pytest.mark.parametrize("name", ["ffbsx", "exact"])
@pytest.mark.parametrize("prior", [tv.Horseshoe(), tv.GaussianRandomWalk()])
def test_a_constant_coefficient_stays_and_absent_parameters_are_nan(name, prior, backend):
    model = spec(priors=Priors(steps=prior), constant=("ma.L1",))
    sampler = make_sampler(name, prepare(model, normals(0, 3, 60)), backend)
    draw = sampler.draw(run(sampler, sampler.init(keys(3)), 3))
    assert (draw["theta"][..., 1].diff() == 0).all() and (draw["theta"][..., 0].diff() != 0).any()
    assert draw["kappa"].isnan().all() and draw["mu"].isnan().tolist() == [[False, True]] * 3


def test_a_shipped_prior_called_as_a_custom_one_gives_the_same_draws():
    class Same(tv.DynamicShrinkage):
        pass

    found = []
    for prior in (tv.DynamicShrinkage(offset=1e-16), Same(offset=1e-16)):
        sampler = make_sampler(
            "ffbsx", prepare(spec(priors=Priors(steps=prior)), normals(0, 2, 50))
        )
        found.append(run(sampler, sampler.init(keys(2)), 5).steps)
    torch.testing.assert_close(*found, atol=0, rtol=0)


def test_a_step_prior_of_the_wrong_shape_is_named():
    class Wrong(tv.Horseshoe):
        def start(self, steps, random):
            return {"log_variance": steps[:, 0]}

    sampler = make_sampler("exact", prepare(spec(priors=Priors(steps=Wrong())), normals(0, 1, 40)))
    with pytest.raises(ValueError, match=r"shape \(1, 40, 2\), got"):
        sampler.init(keys(1))


@pytest.mark.parametrize("name", ["ffbsx", "exact"])
@pytest.mark.parametrize("volatility", ["sv", "dsp"])
def test_a_run_of_exact_zeros_leaves_the_volatility_finite(name, volatility):
    y = normals(0, 1, 150).repeat(4, 1)
    y[:, :35] = y[:, 70:110] = 0
    sampler = make_sampler(name, prepare(spec(volatility=volatility), y))
    sigma = sampler.draw(run(sampler, sampler.init(keys(4)), 400, warmup=200))["sigma"]
    assert sigma.isfinite().all() and sigma.min() > 1e-6
    assert sigma[:, 80:100].median() < 0.05 < 0.5 < sigma[:, 125:].median()


@pytest.mark.filterwarnings("ignore::tvsarma_torch.FitWarning")
@pytest.mark.parametrize(
    "options", [{}, {"volatility": "dsp"}, {"volatility": "sv", "errors": "student"}]
)
def test_the_log_likelihood_is_the_errors_density_in_the_datas_units(options):
    y = 250 * normals(0, 50).cumsum(0)
    fit = tv.TVSARMA((1, 1, 1), **options).fit(y, warmup=9, draws=4, thin=1, progress=False)
    errors, sigma = fit.draws["errors"][..., 1:], fit.sigma[..., 1:]
    law = stats.t(fit.draws["dof"][..., None]) if "errors" in options else stats.norm
    expected = (law.logpdf(errors / sigma) - sigma.log().numpy()).sum(-1)
    torch.testing.assert_close(fit.sample_stats["log_likelihood"], torch.from_numpy(expected))


@pytest.mark.parametrize(
    ("tight", "free"),
    [
        ({"sv_persistence_sd": 1e-6}, ("sv_level", "sv_step_sd")),
        ({"log_variance_sd": 1e-6}, ("sv_persistence", "sv_step_sd")),
        ({"sv_step_dof": 1e10}, ("sv_level", "sv_persistence")),
    ],
)
def test_a_tight_prior_on_one_volatility_parameter_leaves_the_others_free(tight, free):
    model = spec((1, 0, 0), volatility="sv", priors=Priors(**tight))
    sampler = make_sampler("exact", prepare(model, normals(0, 1, 100).repeat(8, 1)))
    state = run(sampler, sampler.init(keys(8)), 30)
    before, after = sampler.draw(state), sampler.draw(run(sampler, state, 5))
    for name in free:
        assert (after[name] - before[name]).abs().median() > 0.01


def test_a_solver_that_gives_up_is_reported(monkeypatch):
    solve = ops("numba").draw_linear

    def giving_up(*arguments):
        found = solve(*arguments)
        return found._replace(unsolved=(torch.arange(len(found.unsolved)) == 5).double())

    monkeypatch.setattr(ops("numba"), "draw_linear", giving_up)
    with pytest.warns(tv.ConvergenceWarning):
        fit = tv.TVSARMA((1, 0, 0)).fit(normals(0, 2, 40), draws=7, thin=1, progress=False)
    first, second = fit.diagnostics()["cause"]
    assert "inexact 7 times" in second and "inexact" not in first


def test_long_series_get_more_of_the_moves_that_act_at_one_time():
    short, long = (
        make_sampler("exact", prepare(spec(), normals(0, 1, n))).schedule for n in (400, 1400)
    )
    for kind in (SLIDE, LIFT, SPLIT):
        few, many = (sum(jump.kind == kind for jump in own.jumps) for own in (short, long))
        assert many == 3 * few > 0


def test_a_burst_of_huge_steps_does_not_run_away():
    """Rounding in an anchored round's ratio would let such a burst grow without bound."""
    sampler = make_sampler("exact", prepare(spec((0, 0, 1)), normals(0, 1, 100).repeat(24, 1)))
    state = run(sampler, sampler.init(keys(24)), 20, warmup=20)
    h = state.log_step_variance.clone()
    h[:, 80:, 0] = 60 + 3 * normals(1, 24, 20)
    state.steps[:, 81:] = (h[:, 80:] / 2).exp() * normals(2, 24, 20, 1)
    state = run(sampler, replace(state, log_step_variance=h), 1500)
    largest = state.log_step_variance.amax((1, 2))
    assert largest.max() < 150 and largest.median() < 0


@pytest.mark.parametrize("backend", ["numba", "torch"])
@pytest.mark.parametrize("limit", log_step_limits(torch.float64))
def test_reflections_keep_the_prior_where_h_passes_its_limits(backend, limit):
    """With fresh steps between them, h keeps its law: μ + Z for a horseshoe."""
    lanes, rng = 300, np.random.default_rng(0)
    sampler = make_sampler(
        "exact", prepare(spec((1, 0, 0)), normals(0, 1, 20).repeat(lanes, 1)), backend
    )
    sampler.schedule = sampler.schedule._replace(reflected=(Hyperprior(0, limit, 1e-3),))
    state = sampler.tune(sampler.init(keys(lanes)))
    first = torch.from_numpy(np.log(rng.standard_cauchy((lanes, 20, 1)) ** 2)) + limit
    state = replace(state, log_step_variance=first, mu=0 * state.mu + limit, kappa=0 * state.kappa)
    for sweep in range(20):
        sd = step_sd(state.log_step_variance, sampler.initial.sd)
        state = replace(state, sweep=sweep, steps=sd * normals(sweep, *sd.shape))
        state = sampler.update_shrinkage(state, sampler.random(state))
    eta = (state.log_step_variance - limit).flatten()
    assert stats.kstest(eta.exp().sqrt(), stats.halfcauchy.cdf).pvalue > 1e-3
    assert abs(stats.spearmanr(eta, first.flatten()).statistic) < 0.2


@pytest.mark.parametrize("name", [*MODELS, "exact walk"])
def test_a_replay_gives_the_draws_of_plain_sweeps(name):
    if name in MODELS:
        sampler, state = started(name)
    else:
        model = spec(
            volatility="sv", errors="student", priors=Priors(steps=tv.GaussianRandomWalk())
        )
        sampler = make_sampler("exact", prepare(model, normals(0, 3, 50)))
        state = sampler.init(keys(3))
    state, _ = sampler.step(state)
    assert Replay.suits(sampler)
    replay, found, expected = Replay(sampler, state), [], []
    for count in (1, 3, 2):
        moved, info = replay.advance(count)
        found.append((moved.to_dict(), info))
        for _ in range(count):
            state, info = sampler.step(state)
        expected.append((state.to_dict(), info))
    torch.testing.assert_close(found, expected, atol=0, rtol=0, equal_nan=True)


def test_a_users_step_prior_is_not_replayed():
    class Own(tv.GaussianRandomWalk):
        pass

    model = spec(priors=Priors(steps=Own()))
    assert not Replay.suits(make_sampler("exact", prepare(model, normals(0, 3, 50))))

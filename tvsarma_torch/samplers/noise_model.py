"""Gibbs blocks for the errors' variance and tails, given the errors.

The noise state holds ``log_variance``: ``[lane, 1]`` when constant, ``[lane, time]`` under
``"sv"``, and absent under ``"dsp"``, where it is one of the paths. ``"sv"`` adds ``sv`` (level,
atanh of the persistence, log of the step sd); Student errors add ``dof`` and each error's gamma
multiplier of the precision, ``tails``.

Where the errors' variances differ, no one of them speaks for the many seasons before the start.
A stationary pre-sample then has its own, ``presample_log_variance [lane, 1]``, which varies with
the season as `Problem.early_profile` says.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..ops.backend import Backend
from ..ops.likelihood import LOG_VARIANCE_LIMIT
from ..ops.log_variance import VolatilityPrior
from ..ops.tails import DofPrior
from ..ops.tensors import constant, running_sum
from ..ops.walks import log_step_limits
from ..parts.random import Random
from ..parts.state import State
from .problem import Problem
from .spec import Priors

Noise = dict[str, Tensor]
# The pre-sample's own variance is IG(this, this × the variance of the first one-step errors).
PRESAMPLE_SHAPE = 2.0


def _dof_prior(priors: Priors) -> DofPrior:
    return DofPrior(float(priors.dof_shape), float(priors.dof_rate))


def start_noise(problem: Problem, log_variance: Tensor) -> Noise:
    """The noise state at one ``log_variance [lane]``, with parameters typical of their priors."""
    spec, priors, level = problem.spec, problem.spec.priors, log_variance[:, None]
    noise = {}
    if spec.volatility == "constant":
        noise["log_variance"] = level
    elif spec.volatility == "sv":
        slope, sd = constant([priors.sv_persistence_mean, priors.sv_step_scale], level)
        noise["log_variance"] = level.expand(problem.mask.shape).clone()
        level = level.clamp(-2 * priors.log_variance_sd, 2 * priors.log_variance_sd)
        noise["sv"] = torch.cat([level, 0 * level + slope.atanh(), 0 * level + sd.log()], 1)
    if spec.errors == "student":
        excess = (1 - _dof_prior(priors).width / 2) * priors.dof_shape / priors.dof_rate
        noise["dof"] = torch.full_like(log_variance, 2 + excess)
        noise["tails"] = torch.ones_like(problem.mask)
    return noise


def weight(problem: Problem, noise: Noise) -> Tensor:
    """Each error's precision, leaving out a log-variance path; zero in the padding."""
    result = problem.mask * noise["tails"] if "tails" in noise else problem.mask
    return result * torch.exp(-noise["log_variance"]) if "log_variance" in noise else result


def log_variance(problem: Problem, state: State) -> Tensor:
    """``log σ²``, as ``[lane, time]`` or ``[lane, 1]``."""
    if "log_variance" in state.noise:
        return state.noise["log_variance"]
    path = running_sum(state.steps[..., problem.spec.variance_column])[:, 1:]
    return path.clamp(-LOG_VARIANCE_LIMIT, LOG_VARIANCE_LIMIT)


def log_likelihood(problem: Problem, state: State, ops: Backend) -> Tensor:
    """``[lane]``: the log density of the state's errors, normal or Student, in the data's units."""
    errors, level = state.errors[:, problem.spec.structure.ma_span :], log_variance(problem, state)
    return ops.error_log_density(errors, problem.mask, level, state.noise.get("dof"), problem.scale)


def update_presample_variance(
    problem: Problem, noise: Noise, squares: Tensor, random: Random
) -> Noise:
    """An inverse gamma draw, given the whitened pre-sample's ``squares`` over its variance."""
    structure, old = problem.spec.structure, noise["presample_log_variance"]
    shape = constant(PRESAMPLE_SHAPE + (structure.ar_span + structure.ma_span) / 2, old)
    scale = constant(PRESAMPLE_SHAPE, old) / problem.early_precision
    scale = scale + squares[:, None] * old.exp() / 2
    variance = scale / random.gamma(shape.expand(old.shape))
    return noise | {"presample_log_variance": variance.log()}


def update_stochastic_volatility(
    problem: Problem, noise: Noise, errors: Tensor, random: Random
) -> Noise:
    """The AR(1) log variance and its parameters, through the log χ² mixture and the offset."""
    priors = problem.spec.priors
    prior = VolatilityPrior(
        priors.log_variance_sd,
        priors.sv_persistence_mean,
        priors.sv_persistence_sd,
        priors.sv_step_dof,
        priors.sv_step_scale,
    )
    scaled = errors * noise["tails"].sqrt() if "tails" in noise else errors
    path, parameters = random.ops.draw_stochastic_volatility(
        random.source(),
        scaled,
        problem.mask,
        priors.offset,
        noise["log_variance"],
        noise["sv"],
        prior,
    )
    return noise | {"log_variance": path, "sv": parameters}


def draw_volatility_steps(problem: Problem, state: State, errors: Tensor, random: Random) -> Tensor:
    """``[lane, 1 + time, 1]`` steps of the ``"dsp"`` log variance, by the mixture and offset."""
    spec = problem.spec
    scaled = errors * state.noise["tails"].sqrt() if "tails" in state.noise else errors
    h = state.log_step_variance[..., -1:].clamp(*log_step_limits(errors.dtype))
    variance = pad(h.exp(), (0, 0, 1, 0), value=spec.priors.log_variance_sd**2)
    values, mask = pad(scaled, (1, 0), value=1)[..., None], pad(problem.mask, (1, 0))[..., None]
    path, zero = running_sum(state.steps[..., -1:]), torch.zeros_like(h[:, 0])
    return random.ops.draw_log_variance(
        random.source(), values, mask, spec.priors.offset, path, zero, zero + 1, variance
    )[1]


def update_tails(problem: Problem, state: State, errors: Tensor, random: Random) -> Noise:
    """Student errors' degrees of freedom and their multipliers."""
    given = errors, problem.mask, log_variance(problem, state), state.noise["dof"]
    dof, tails = random.ops.draw_tails(random.source(), *given, _dof_prior(problem.spec.priors))
    return state.noise | {"dof": dof, "tails": tails}

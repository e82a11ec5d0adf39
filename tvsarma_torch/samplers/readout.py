"""Read a state in the data's units: one posterior draw, and what a forecast starts from."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..ops.tensors import constant, running_sum
from ..parts.state import State
from ..parts.step_priors import StepPrior, hyperprior
from .noise_model import log_variance
from .problem import Problem

# The entries of a draw whose axis 1 is time.
TIMED = ("theta", "sigma", "errors", "log_step_variance", "mean", "volatility_log_step_variance")


def _has_no_kappa(prior: StepPrior) -> bool:
    known = hyperprior(prior)
    return known is not None and not known.kappa_sd


def _regression(problem: Problem, state: State, paths: Tensor) -> tuple[Tensor, Tensor]:
    """The mean, ``[lane, 1]`` or one for each row of ``paths``, and the regressors' effects."""
    spec = problem.spec
    first = spec.structure.ar_span + spec.structure.ma_span
    effects = (
        problem.centre + problem.unit * state.unknowns[:, first : first + problem.unit.shape[1]]
    )
    if spec.mean == "zero":
        return torch.zeros_like(problem.scale[:, None]), effects
    mean = effects[:, :1] - (effects[:, 1:] * problem.exog_centre).sum(1, keepdim=True)
    if spec.mean == "varying":
        mean = mean + problem.scale[:, None] * paths[..., spec.mean_column]
    return mean, effects[:, 1:]


def _imputed(problem: Problem, state: State) -> Tensor:
    gaps = state.unknowns[:, state.unknowns.shape[1] - problem.gaps.shape[1] :]
    return problem.fill + problem.scale[:, None] * gaps


def _noise_parameters(problem: Problem, state: State) -> dict[str, Tensor]:
    out = {"dof": state.noise["dof"]} if "dof" in state.noise else {}
    if "sv" in state.noise:
        level, slope, log_sd = state.noise["sv"].unbind(1)
        out["sv_level"] = level + 2 * problem.scale.log().to(level.dtype)
        out |= {"sv_persistence": slope.tanh(), "sv_step_sd": log_sd.exp()}
    return out


def draw(problem: Problem, state: State) -> dict[str, Tensor]:
    """Everything sampled, on the series' own time axis.

    The times that differencing uses up repeat the initial values, and have no errors or steps.
    A quantity that does not change has a time axis of size one.
    """
    spec, structure = problem.spec, problem.spec.structure
    p, q, r, span = structure.ar_span, structure.ma_span, structure.size, structure.difference_span
    scale = problem.scale[:, None].to(state.steps.dtype)

    def lead(values: Tensor, first: Tensor | None = None) -> Tensor:
        if span == 0 or values.shape[1] == 1:
            return values
        head = values[:, :1] * torch.nan if first is None else first
        return torch.cat([head.expand(-1, span, *values.shape[2:]), values], 1)

    paths, level = running_sum(state.steps), log_variance(problem, state)
    timed = lead(paths[:, 1:], paths[:, :1])
    h, mu, kappa = lead(state.log_step_variance), state.mu, state.kappa
    if spec.constant:
        h = h.where(h > -torch.inf, torch.nan)
    if any(_has_no_kappa(prior) for prior, _ in spec.groups.values()):
        absent = [k for prior, own in spec.groups.values() if _has_no_kappa(prior) for k in own]
        kappa = kappa.index_fill(1, constant(absent, kappa, torch.long), torch.nan)
    mean, beta = _regression(problem, state, timed)
    out = {
        "theta": timed[..., :r],
        "initial": paths[:, 0, :r],
        "sigma": scale * lead(level, level[:, :1]).mul(0.5).exp(),
        "errors": scale * lead(state.errors[:, q:]),
        "log_step_variance": h[..., :r],
        "mu": mu[:, :r],
        "kappa": kappa[:, :r],
        "presample_values": scale * state.values[:, :p],
        "presample_errors": scale * state.errors[:, :q],
    }
    if spec.mean != "zero":
        out["mean"] = mean
    if beta.shape[1]:
        out["beta"] = beta
    if problem.gaps.shape[1]:
        out["imputed"] = _imputed(problem, state)
    for name, k in (("mean", spec.mean_column), ("volatility", spec.variance_column)):
        if k >= 0:
            out |= {f"{name}_mu": mu[:, k], f"{name}_kappa": kappa[:, k]}
    if spec.variance_column >= 0:
        out["volatility_log_step_variance"] = h[..., spec.variance_column]
    return out | _noise_parameters(problem, state)


def _window(values: Tensor, start: Tensor, size: int) -> Tensor:
    """``size`` entries along axis 1 from each lane's ``start [lane, 1]``."""
    index = start + torch.arange(size, device=start.device)
    return values.take_along_dim(index.reshape(*index.shape, *[1] * (values.ndim - 2)), 1)


def origin(problem: Problem, state: State) -> dict[str, Tensor]:
    """The state at each lane's last time, with the lags that the recursions reach back to."""
    spec, structure = problem.spec, problem.spec.structure
    p, span = structure.ar_span, structure.difference_span
    length, scale = (problem.mask > 0).sum(1, keepdim=True), problem.scale[:, None]
    paths = running_sum(state.steps)
    last = _window(paths, length, 1)
    mean, beta = _regression(problem, state, last)
    level = _window(log_variance(problem, state).expand(problem.mask.shape), length - 1, 1)
    level = level + 2 * scale.log()
    values = state.values
    if spec.mean == "varying":
        values = values - pad(paths[:, 1:, spec.mean_column], (p, 0))

    levels = problem.last_levels
    if span and problem.gaps.shape[1]:
        here = (
            problem.gaps[:, None] == (length + torch.arange(span, device=length.device))[..., None]
        )
        levels = levels + (here * (_imputed(problem, state) - problem.fill)[:, None]).sum(-1)
    columns = [last[:, 0, : structure.size].to(scale.dtype)]
    columns += [mean] * (spec.mean == "varying") + [level] * (spec.volatility == "dsp")
    out = {
        "paths": torch.cat(columns, 1),
        "mean": mean[:, 0],
        "log_variance": level[:, 0],
        "scale": problem.scale,
        "values": scale * _window(values, length, p),
        "errors": scale * _window(state.errors, length, structure.ma_span),
        "levels": levels - (problem.last_exog * beta[:, None]).sum(-1),
        "beta": beta,
    }
    for group, (_, own) in spec.groups.items():
        for name, value in state.prior_state(group, own).items():
            out[f"{group}.{name}"] = _window(value, length - 1, 1) if value.ndim == 3 else value
    return out | _noise_parameters(problem, state)

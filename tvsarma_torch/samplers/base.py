"""What the samplers share: the Gibbs blocks around the paths, and starting or resuming chains."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..ops.backend import get_backend
from ..ops.likelihood import Layout, Series, step_sd
from ..ops.polynomials import unconstrain
from ..ops.stable_prior import beta_shapes, nearest_normal
from ..ops.tensors import constant, total
from . import noise_model, readout
from .problem import Problem
from .random import Random
from .spec import Start
from .state import State

Info = dict[str, Tensor]


def columns_of(values: Tensor, columns: tuple[int, ...]) -> Tensor:
    """The given entries of the last axis; a view when they are adjacent."""
    if columns[-1] - columns[0] + 1 == len(columns):
        return values[..., columns[0] : columns[-1] + 1]
    return torch.stack([values[..., k] for k in columns], -1)


class Sampler(ABC):
    """A sweep is ``step(state) -> state, info``, and each of its blocks is a method.

    A block takes a `State` and the sweep's `Random`, and returns the new state. None changes
    its input or reads anything back from the device.
    """

    default_initial: str

    def __init__(self, problem: Problem, backend: str = "auto") -> None:
        spec = problem.spec
        self.problem, self.spec, self.groups = problem, spec, dict(spec.groups)
        self.ops = get_backend(backend, problem.base.device, problem.base.dtype)
        self.layout = Layout(
            spec.structure, spec.mean_column, spec.variance_column, spec.priors.offset
        )
        self.count = problem.mask.sum(1, keepdim=True)
        self._first_effect = spec.structure.ar_span + spec.structure.ma_span
        self.initial = self._initial_prior(spec.priors.initial or self.default_initial)

    def _initial_prior(self, kind: str) -> Tensor:
        """``[lane, 4, path]``, as `ops.likelihood.step_sd` describes."""
        rows: list[tuple[float, ...]] = []
        for shapes in beta_shapes(self.spec.structure):
            mean, sd = nearest_normal(*shapes)
            rows.append(
                (
                    mean,
                    sd * 0.5**0.5 if kind == "paper" else sd,
                    *(s * (kind == "uniform") for s in shapes),
                )
            )
        rows += [(0, self.spec.priors.log_variance_sd, 0, 0)] * (self.spec.path_count - len(rows))
        table = constant(rows, self.count).reshape(-1, 4).T.repeat(len(self.count), 1, 1)
        if self.spec.mean == "varying":
            table[:, 1, self.spec.mean_column] = self.problem.prior_precision[
                :, self._first_effect
            ].rsqrt()
        return table

    @abstractmethod
    def step(self, state: State, warmup: int = 0) -> tuple[State, Info]:
        """One sweep. It may tune itself while ``state.sweep < warmup``."""

    @abstractmethod
    def _default_start(self, state: State, random: Random) -> tuple[State, Tensor]:
        """Adjust a state that sits at the priors' centres; also return the first log variance."""

    def random(self, state: State) -> Random:
        """The random numbers of the sweep that follows ``state``."""
        return Random(state.keys, state.sweep, state.steps.dtype, self.ops.name)

    def series(self, state: State) -> Series:
        """What the paths are conditioned on."""
        past = state.errors[:, : self.spec.structure.ma_span]
        return Series(state.values, past, noise_model.weight(self.problem, state.noise))

    def log_step_variance(self, state: State) -> Tensor:
        """``[lane, time, path]``; minus infinity for a constant coefficient."""
        return readout.by_path(self.problem, state, "log_variance", -torch.inf)

    def update_step_priors(self, state: State, random: Random) -> State:
        """Each step prior's own block, given the steps."""
        priors = {
            group: prior.update(
                state.priors[group], columns_of(state.steps[:, 1:], columns), random
            )
            for group, (prior, columns) in self.groups.items()
        }
        return replace(state, priors=priors)

    def update_unknowns(self, state: State, random: Random) -> tuple[State, Tensor]:
        """Draw the pre-sample, the regression and the gaps jointly, and refresh the errors.

        A varying mean's initial value joins in as the constant's coefficient. Also returns the
        sum of the squared errors, each over its variance.
        """
        steps, guess, k = state.steps, state.unknowns, self.spec.mean_column
        if k >= 0:
            steps, guess = steps.clone(), guess.clone()
            guess[:, self._first_effect], steps[:, 0, k] = state.steps[:, 0, k], 0
        weight = noise_model.weight(self.problem, state.noise)
        unknowns, values, errors, squares = self.ops.draw_linear(
            random.source(), self.layout, steps, weight, self.problem.regression, guess
        )
        if k >= 0:
            steps[:, 0, k] = unknowns[:, self._first_effect]
            values[:, self.spec.structure.ar_span :] += steps[:, :1, k] * self.problem.mask
            unknowns[:, self._first_effect] = 0
        return replace(state, steps=steps, unknowns=unknowns, values=values, errors=errors), squares

    def log_likelihood(self, state: State, squares: Tensor) -> Tensor:
        """``[lane]``: the standardised errors' log density, from `update_unknowns`'s results."""
        level = noise_model.log_variance(self.problem, state)
        if "tails" in state.noise:
            level = level - state.noise["tails"].log()
        level = level + math.log(2 * math.pi)
        spread = level * (self.count if level.shape[1] == 1 else self.problem.mask)
        return -(squares + total(spread)) / 2

    def update_noise(self, state: State, squares: Tensor, random: Random) -> State:
        """The variance and the tails, given fresh errors and ``squares`` from `update_unknowns`."""
        problem, noise, volatility = self.problem, state.noise, self.spec.volatility
        errors = state.errors[:, self.spec.structure.ma_span :]
        if volatility == "constant":
            noise = noise_model.update_constant_variance(
                problem, noise, squares, self.count, random
            )
        elif volatility == "sv":
            noise = noise_model.update_stochastic_volatility(problem, noise, errors, random)
        else:
            own = noise_model.draw_volatility_steps(problem, state, errors, random)
            state = replace(state, steps=torch.cat([state.steps[..., :-1], own], -1))
        state = replace(state, noise=noise)
        if self.spec.errors == "student":
            scaled = errors * errors * torch.exp(-noise_model.log_variance(problem, state))
            state = replace(
                state, noise=noise_model.update_tails(problem, noise, scaled, self.count, random)
            )
        return state

    @torch.no_grad()
    def init(self, keys: Tensor, start: Start | None = None, chain: Tensor | None = None) -> State:
        """A first state. ``chain [lane]`` says which row of ``start``'s values each lane takes."""
        problem, spec, structure = self.problem, self.spec, self.spec.structure
        lanes, length = problem.mask.shape
        if keys.shape != (lanes,) or keys.dtype != torch.long:
            raise ValueError(
                f"expected {lanes} int64 keys, got {tuple(keys.shape)} of {keys.dtype}"
            )
        keys, zeros = keys.to(problem.base.device), problem.base.new_zeros
        random = Random(keys, -1, problem.base.dtype, self.ops.name)
        state = State(
            sweep=0,
            keys=keys,
            steps=zeros(lanes, length + 1, spec.path_count),
            unknowns=torch.zeros_like(problem.prior_precision),
            values=pad(problem.base, (structure.ar_span, 0)),
            errors=zeros(lanes, structure.ma_span + length),
            priors={
                group: prior.start(zeros(lanes, length, len(columns)), random)
                for group, (prior, columns) in self.groups.items()
            },
            noise={},
            tuning={},
        )
        state, level = self._default_start(state, random)
        chain = torch.zeros(lanes, dtype=torch.long) if chain is None else chain
        level = self._apply(start or Start(), chain.cpu(), state, level)
        if spec.volatility == "dsp":
            state.steps[:, 0, -1] = level
        # Steps of exactly zero would pull their log variances to minus infinity.
        sd = step_sd(self.log_step_variance(state), self.initial)[:, 1:].clamp(max=0.03)
        state.steps[:, 1:] = sd * random.normal(length, spec.path_count) * min(1, 10 / length**0.5)
        state = replace(state, noise=noise_model.start_noise(problem, level))
        return self.update_unknowns(state, random)[0]

    def _apply(self, start: Start, chain: Tensor, state: State, level: Tensor) -> Tensor:
        """Write the given starting values into a new state; return the first log variance."""
        if not isinstance(start, Start):
            raise TypeError(f"start must be a Start, got {type(start).__name__}")
        size = self.spec.structure.size

        def lanes(name: str, value: Any) -> Tensor:
            given = torch.as_tensor(value, dtype=torch.float64).cpu()
            table, width = (given[..., None], 1) if name == "sigma" else (given, size)
            table = torch.atleast_2d(table)
            rows = table.ndim == 2 and (len(table) == 1 or len(table) > int(chain.max()))
            if not rows or table.shape[1] not in (1, width) or not table.isfinite().all():
                shape = "[chain]" if name == "sigma" else f"[chain, {size} coefficients]"
                raise ValueError(
                    f"start.{name} must be finite and broadcast to {shape}, got {value!r}"
                )
            return table[chain % len(table)].expand(-1, width)

        if start.coefficients is not None:
            theta = unconstrain(lanes("coefficients", start.coefficients), self.spec.structure)
            if not theta.isfinite().all():
                raise ValueError("start.coefficients must be stable and invertible")
            state.steps[:, 0, :size] = theta.to(level)
        own = state.priors.get("steps", {})
        free = [k for k in self.groups["steps"][1] if k < size] if own else []
        h = start.mu if start.log_step_variance is None else start.log_step_variance
        for name, entry, value in (
            ("mu", "mu", start.mu),
            ("kappa", "kappa", start.kappa),
            ("log_step_variance", "log_variance", h),
        ):
            if value is None:
                continue
            if entry not in own or not free:
                raise ValueError(f"start.{name} is given, but this model's coefficients have none")
            values = lanes(name, value)[:, free].to(level)
            if name == "kappa" and (values.abs() >= 1).any():
                raise ValueError(f"start.kappa must lie between -1 and 1, got {value!r}")
            own[entry] = own[entry].clone()
            own[entry][..., : len(free)] = values[:, None] if entry == "log_variance" else values
        if start.sigma is None:
            return level
        sigma = lanes("sigma", start.sigma)[:, 0]
        if (sigma <= 0).any():
            raise ValueError(f"start.sigma must be positive, got {start.sigma!r}")
        return (2 * torch.log(sigma / self.problem.scale.cpu())).to(level)

    @torch.no_grad()
    def resume(self, old: Mapping[str, Tensor], old_length: Tensor) -> State:
        """Continue from a state of the same series when they were ``old_length [lane]`` long.

        The problem must keep the old one's scaling: see `prepare`'s ``like``.
        """
        like, structure = self.problem.base, self.spec.structure
        moved = {
            k: v.to(like) if v.is_floating_point() else v.to(like.device) for k, v in old.items()
        }
        state = State.from_dict(moved)
        time, old_size = torch.arange(like.shape[1], device=like.device), state.steps.shape[1] - 1
        known = old_length.to(like.device)[:, None] - structure.difference_span
        index = torch.minimum(time, known - 1)

        def extend(values: Tensor) -> Tensor:
            return values.take_along_dim(index.reshape(*index.shape, *[1] * (values.ndim - 2)), 1)

        random = Random(state.keys, -2 - state.sweep, like.dtype, self.ops.name)
        state = replace(
            state,
            priors={
                group: {k: extend(v) if v.ndim == 3 else v for k, v in own.items()}
                for group, own in state.priors.items()
            },
            noise={
                k: extend(v) if k != "sv" and v.shape[1:] == (old_size,) else v
                for k, v in state.noise.items()
            },
            tuning={k: extend(v) if v.ndim > 2 else v for k, v in state.tuning.items()},
            unknowns=pad(
                state.unknowns, (0, self.problem.prior_precision.shape[1] - state.unknowns.shape[1])
            ),
        )
        sd = step_sd(self.log_step_variance(state), self.initial)[:, 1:].clamp(max=0.01)
        fresh = sd * random.normal(*sd.shape[1:])
        steps = torch.where((time < known)[..., None], extend(state.steps[:, 1:]), fresh)
        state = replace(state, steps=torch.cat([state.steps[:, :1], steps], 1))
        return self._retune(self.update_unknowns(state, random)[0], time >= known)

    def _retune(self, state: State, new: Tensor) -> State:
        """Tune for the times marked ``new [lane, time]``."""
        return state

    def draw(self, state: State) -> dict[str, Tensor]:
        """The state as one posterior draw, in the data's units."""
        return readout.draw(self.problem, state)

    def origin(self, state: State) -> dict[str, Tensor]:
        """What a forecast needs of the state, in the data's units."""
        return readout.origin(self.problem, state)

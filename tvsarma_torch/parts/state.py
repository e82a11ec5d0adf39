"""The state of the Markov chains."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..ops.tensors import constant

_TENSORS = (
    "keys",
    "steps",
    "log_step_variance",
    "mu",
    "kappa",
    "unknowns",
    "values",
    "errors",
    "weight",
)
_SHARED = {"log_variance": "log_step_variance", "mu": "mu", "kappa": "kappa"}


def columns_of(values: Tensor, columns: tuple[int, ...]) -> Tensor:
    """The given entries of the last axis; a view when they are adjacent."""
    if columns[-1] - columns[0] + 1 == len(columns):
        return values[..., columns[0] : columns[-1] + 1]
    return torch.stack([values[..., k] for k in columns], -1)


@dataclass(frozen=True)
class State:
    """Every lane's position, in standardised units. All tensors lead with the lanes' axis.

    Attributes:
        sweep: the number of sweeps made. With ``keys`` it fixes the next sweep's random numbers.
        steps: ``[lane, 1 + block, path]``: each path's initial value, then its increments. Without
            a clock, each time is a block.
        log_step_variance: ``[lane, block, path]``; minus infinity for a constant coefficient.
        mu, kappa: ``[lane, path]``, where the path's step prior has them.
        unknowns: pre-sample values and errors, effects, a pattern and gaps (`ops.linear`).
        values, errors: what the unknowns and the paths imply, each led by its pre-sample.
        weight: each error's precision, leaving out a log-variance path; zero in the padding.
        priors: any other entries in the state of each step prior in ``Spec.groups``.
        noise: the noise model's own variables.
        tuning: what warm-up has learned. It affects speed, not the target.
        replayed: inside a `Cycle`, the sweeps beyond ``sweep``, counted on the device.
    """

    sweep: int
    keys: Tensor
    steps: Tensor
    log_step_variance: Tensor
    mu: Tensor
    kappa: Tensor
    unknowns: Tensor
    values: Tensor
    errors: Tensor
    weight: Tensor
    priors: dict[str, dict[str, Tensor]]
    noise: dict[str, Tensor]
    tuning: dict[str, Tensor]
    replayed: Tensor | int = 0

    def to_dict(self) -> dict[str, Tensor]:
        """A flat dict of tensors, for storage."""
        flat = {name: getattr(self, name) for name in _TENSORS}
        parts = {"noise": self.noise, "tuning": self.tuning}
        parts |= {f"priors.{group}": state for group, state in self.priors.items()}
        flat |= {f"{part}.{k}": v for part, state in parts.items() for k, v in state.items()}
        return {"sweep": torch.tensor(self.sweep), **flat}

    @classmethod
    def from_dict(cls, flat: Mapping[str, Tensor]) -> State:
        """The inverse of `to_dict`."""

        def part(prefix: str) -> dict[str, Tensor]:
            return {k.removeprefix(prefix): v for k, v in flat.items() if k.startswith(prefix)}

        groups = sorted({name.split(".")[0] for name in part("priors.")})
        return cls(
            sweep=int(flat["sweep"]),
            **{name: flat[name] for name in _TENSORS},
            priors={group: part(f"priors.{group}.") for group in groups},
            noise=part("noise."),
            tuning=part("tuning."),
        )

    def prior_state(self, group: str, columns: tuple[int, ...]) -> dict[str, Tensor]:
        """The state of a group's step prior, as its own methods take it."""
        shared = {
            name: columns_of(getattr(self, field), columns) for name, field in _SHARED.items()
        }
        return self.priors.get(group, {}) | shared

    def with_prior_state(
        self, group: str, columns: tuple[int, ...], own: dict[str, Tensor]
    ) -> State:
        """The inverse of `prior_state`."""
        expected = (*self.log_step_variance.shape[:2], len(columns))
        got = {name: tuple(value.shape) for name, value in own.items()}
        if got.get("log_variance") != expected:
            raise ValueError(
                f"a step prior's state needs 'log_variance' of shape {expected}, got {got}"
            )
        index = constant(columns, self.steps, torch.long)
        shared: dict[str, Any] = {
            field: getattr(self, field).index_copy(-1, index, own[name])
            for name, field in _SHARED.items()
            if name in own
        }
        rest = {name: value for name, value in own.items() if name not in _SHARED}
        return replace(self, priors=self.priors | {group: rest}, **shared)

    def take(self, index: Tensor) -> State:
        """The lanes at ``index``."""
        flat, index = self.to_dict(), index.to(self.keys.device)
        return State.from_dict({k: v if k == "sweep" else v[index] for k, v in flat.items()})

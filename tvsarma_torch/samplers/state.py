"""The state of the Markov chains."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

_TENSORS = ("keys", "steps", "unknowns", "values", "errors")


@dataclass(frozen=True)
class State:
    """Every lane's position, in standardised units. All tensors lead with the lanes' axis.

    Attributes:
        sweep: the number of sweeps made. With ``keys`` it fixes the next sweep's random numbers.
        steps: ``[lane, 1 + time, path]``: each path's initial value, then its increments.
        unknowns: pre-sample values and errors, regression coefficients and gaps (`ops.linear`).
        values, errors: what the unknowns and the paths imply, each led by its pre-sample.
        priors: the state of each step prior in ``Spec.groups``.
        noise: the noise model's own variables.
        tuning: what warm-up has learned. It affects speed, not the target.
    """

    sweep: int
    keys: Tensor
    steps: Tensor
    unknowns: Tensor
    values: Tensor
    errors: Tensor
    priors: dict[str, dict[str, Tensor]]
    noise: dict[str, Tensor]
    tuning: dict[str, Tensor]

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

    def take(self, index: Tensor) -> State:
        """The lanes at ``index``."""
        flat, index = self.to_dict(), index.to(self.keys.device)
        return State.from_dict({k: v if k == "sweep" else v[index] for k, v in flat.items()})

"""A variational guide that can find a break in the paths of `shrinkage_walk`."""

from operator import attrgetter
from typing import Any

import torch
from pyro.distributions import Normal, TransformedDistribution, constraints
from pyro.infer.autoguide import AutoNormalMessenger
from pyro.infer.autoguide.utils import deep_setattr
from pyro.nn import PyroParam
from pyro.poutine.runtime import get_plates
from torch import Tensor
from torch.distributions import Transform
from torch.nn.functional import pad

from ..ops.custom import solve
from .shrinkage import WALK

_FIRST_LOG_PRECISION = 3.0


class _Pulled(Transform):
    """From standard normal variates to the whitened steps of a walk that is pulled to targets.

    With s the ``sd``, J the ``precision`` and x the path less its start, the step is

        u[t] = J s / (1 + J s²) · (target[t] - x[t-1]) + variate[t] / √(1 + J s²)
    """

    domain = codomain = constraints.real_vector
    bijective = True

    def __init__(self, sd: Tensor, target: Tensor, precision: Tensor) -> None:
        super().__init__(cache_size=1)
        self.sd, self.target = sd, target
        self.spread = torch.rsqrt(1 + precision * sd * sd)
        self.pull = precision * sd * self.spread.square()

    def _mean(self, path: Tensor) -> Tensor:
        return self.pull * (self.target - pad(path, (1, -1)))

    def _call(self, x: Tensor) -> Tensor:
        drive = self.sd * (self.pull * self.target + self.spread * x)
        return self._mean(solve([-self.spread.square()], (1,), drive)) + self.spread * x

    def _inverse(self, y: Tensor) -> Tensor:
        return (y - self._mean((self.sd * y).cumsum(-1))) / self.spread

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return self.spread.log().sum(-1).expand(y.shape[:-1])


class WalkGuide(AutoNormalMessenger):
    """Pyro's mean-field normal guide, but for the steps of each `shrinkage_walk` in the model.

    The data fix a path's level, which is the sum of its steps. Steps that are independent under a
    guide cannot show that, so such a guide keeps them all small and misses a break. Here a step
    depends on the path so far, as it does in the posterior:

        q(θ[t] | θ[t-1], h) ∝ N(θ[t]; θ[t-1], exp h[t]) · N(target[t]; θ[t], 1 / precision[t])

    The target and the precision are learned, and stand for the data from t on. Different paths,
    and all other sites, are independent. The arguments are those of ``AutoNormalMessenger``.
    """

    _walk: tuple[Tensor, Tensor] | None = None

    def _pyro_sample(self, msg: Any) -> None:
        self._walk = msg["infer"].get(WALK)
        try:
            super()._pyro_sample(msg)
        finally:
            self._walk = None

    def get_posterior(self, name: str, prior: Any) -> Any:
        if self._walk is None:
            return super().get_posterior(name, prior)
        initial, sd = self._walk
        zeros = sd.new_zeros(prior.shape())
        target = self._parameter(f"targets.{name}", zeros + initial[..., None])
        precision = self._parameter(f"log_precisions.{name}", zeros + _FIRST_LOG_PRECISION).exp()
        pulled = _Pulled(sd, target - initial[..., None], precision)
        if self._computing_median:
            return pulled(zeros)
        return TransformedDistribution(Normal(zeros, 1.0).to_event(2), [pulled])

    def _parameter(self, name: str, start: Tensor) -> Tensor:
        """Made on first use, and cut to the plates' subsamples."""
        try:
            return attrgetter(name)(self)
        except AttributeError:
            start = self._adjust_plates(start.detach(), 2)
            deep_setattr(self, name, PyroParam(start.clone(), event_dim=2))
            return attrgetter(name)(self)

    def _adjust_plates(self, value: Tensor, event_dim: int) -> Tensor:
        """Vectorised particles share their parameters. Pyro 1.9 would give each its own."""
        plate: Any
        for plate in get_plates():
            if plate.name in self._outer_plates and -value.ndim <= (dim := plate.dim - event_dim):
                value = value.mean(dim, keepdim=True)
        return super()._adjust_plates(value, event_dim)

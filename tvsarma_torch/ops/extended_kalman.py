"""FFBSx: forward filtering by the extended Kalman filter, then a backward pass that samples.

The lagged errors are treated as known regressors, and the observation equation is linearised at
each predicted mean. The backward pass is the disturbance simulation smoother of Durbin and
Koopman (2002). It has the law of backward sampling for the linearised model, but yields the
increments themselves and inverts no covariance.
"""

import threading
from collections.abc import Callable

import torch
from torch import Tensor
from torch.fx.experimental.proxy_tensor import make_fx

from .fusion import fused
from .polynomials import constrain, expand
from .random import Source, normal, normal_like
from .recursion import lagged, matrix_scan, shift
from .structure import Structure
from .tensors import running_sum
from .walks import Initial, step_sd

THETA_LIMIT = 10.0
Observation = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
_TRACED: dict[tuple[object, ...], Observation] = {}
_TRACING = threading.Lock()  # make_fx is not thread-safe


def _observation(structure: Structure, theta: Tensor, regressors: Tensor) -> Observation:
    """The one-step prediction and its `torch.func` Jacobian, traced once for these shapes."""

    def predict(point: Tensor, lags: Tensor) -> Tensor:
        return (torch.cat(expand(constrain(point, structure), structure), -1) * lags).sum(-1)

    def linearise(point: Tensor, lags: Tensor) -> tuple[Tensor, Tensor]:
        prediction, pullback, *_ = torch.func.vjp(lambda x: predict(x, lags), point)
        return prediction, pullback(torch.ones_like(prediction))[0]

    if type(theta) is not Tensor:
        return linearise
    key = (structure, theta.shape, theta.dtype, theta.device)
    with _TRACING:
        if key not in _TRACED:
            _TRACED[key] = make_fx(linearise)(theta.contiguous(), regressors.contiguous())
    return _TRACED[key]


def filter_and_sample(
    observe: Observation,
    values: Tensor,
    regressors: Tensor,
    weight: Tensor,
    start: Tensor,
    sd: Tensor,
    step_variates: Tensor,
    error_variates: Tensor,
) -> Tensor:
    """Draw the steps of a random walk from ``start`` that ``observe`` maps to ``values``.

    ``observe(state, regressors[:, t])`` returns the prediction and its Jacobian. Zero variates
    give the smoother's mean.
    """
    free, variance, root = sd * step_variates, torch.diag_embed(sd * sd), weight.sqrt()
    mean, miss, covariance = start, free[:, 0], variance[:, 0]
    jacobians, gains, scores = [], [], []
    for t in range(values.shape[1]):
        miss, covariance = miss + free[:, t + 1], covariance + variance[:, t + 1]
        point = mean.clamp(-THETA_LIMIT, THETA_LIMIT)
        prediction, jacobian = observe(point, regressors[:, t])
        innovation = root[:, t] * (values[:, t] - prediction - (jacobian * (mean - point)).sum(-1))
        jacobian = root[:, t, None] * jacobian
        simulated = (jacobian * miss).sum(-1) + error_variates[:, t]
        cross = (covariance * jacobian[:, None]).sum(-1)
        spread = (cross * jacobian).sum(-1, keepdim=True) + 1
        gain = cross / spread
        mean, miss = mean + gain * innovation[:, None], miss - gain * simulated[:, None]
        covariance = covariance - cross[:, None] * cross[..., None] / spread[..., None]
        jacobians.append(jacobian)
        gains.append(gain)
        scores.append((innovation - simulated)[:, None] / spread)
    jacobian, gain, score = (torch.stack(part[::-1], 1) for part in (jacobians, gains, scores))
    eye = torch.eye(sd.shape[-1], dtype=sd.dtype, device=sd.device)
    backward = matrix_scan(eye - jacobian[..., None] * gain[..., None, :])
    pull = backward((jacobian * score)[..., None])[..., 0].flip(1)
    steps = free + sd * sd * torch.cat([pull[:, :1], pull], 1)
    return torch.cat([steps[:, :1] + start[:, None], steps[:, 1:]], 1)


@fused
def _draw_steps(
    structure: Structure,
    values: Tensor,
    regressors: Tensor,
    weight: Tensor,
    start: Tensor,
    sd: Tensor,
    variates: tuple[Tensor, Tensor],
) -> Tensor:
    """`filter_and_sample` for the model's own observation equation."""
    observe = _observation(structure, start, regressors[:, 0])
    return filter_and_sample(observe, values, regressors, weight, start, sd, *variates)


def ffbsx(
    source: Source,
    structure: Structure,
    values: Tensor,
    errors: Tensor,
    weight: Tensor,
    log_step_variance: Tensor,
    initial: Initial,
) -> Tensor:
    """Draw the coefficients' steps ``[lane, 1 + time, coefficient]``, with θ held within ±10.

    ``values`` and ``errors`` are led by their pre-samples; ``weight`` is each error's precision.
    """
    p, q = structure.ar_span, structure.ma_span
    ar = lagged(values[:, p:], values[:, :p], structure.ar_lags)
    ma = lagged(errors[:, q:], errors[:, :q], structure.ma_lags)
    regressors = torch.cat([ar, ma], -1)
    sd, start = step_sd(log_step_variance, initial.sd), initial.mean
    variates = normal_like(source, sd, 0), normal(source, weight.shape[1], 1)
    steps = _draw_steps(structure, values[:, p:], regressors, weight, start, sd, variates)
    path = running_sum(steps)
    excess = path - path.clamp(-THETA_LIMIT, THETA_LIMIT)
    return steps - (excess - shift(excess, 1))

"""Time the likelihood, forward and backward, beside three torch loops over time.

    python -m experiments.benchmark_likelihood

The plain loop evaluates the model's equation at each step, indexing its inputs by time. The
unbound loop splits them up beforehand, which makes its backward pass far cheaper. The tuned loop
also moves the AR part outside. Times are medians, in CPU time on one thread. The methods take
turns, each with one run to warm the caches and three that are timed.
"""

import argparse
import statistics
import time
from pathlib import Path

import pandas as pd
import torch

from tvsarma_torch.distributions import TVSARMASeries
from tvsarma_torch.ops.polynomials import constrain, expand
from tvsarma_torch.ops.series import error_log_prob
from tvsarma_torch.ops.structure import Structure

MODELS = {
    "ARMA(1,1)": Structure.from_orders((1, 0, 1)),
    "SMA(1,2)_12": Structure.from_orders((0, 0, 1), (0, 0, 2, 12)),
    "SARMA(1,1)(1,1)_12": Structure.from_orders((1, 0, 1), (1, 0, 1, 12)),
}


def ours(coefficients, sigma, y, structure):
    orders = {"order": structure.order, "seasonal_order": structure.seasonal_order}
    return TVSARMASeries(coefficients, sigma, **orders, validate_args=False).log_prob(y).sum()


def plain_loop(coefficients, sigma, y, structure):
    ar, ma = expand(coefficients, structure)
    errors = []
    for t in range(y.shape[1]):
        error, phi, psi = y[:, t], ar[:, t], ma[:, t]
        for j, lag in enumerate(structure.ar_lags):
            if t >= lag:
                error = error - phi[:, j] * y[:, t - lag]
        for j, lag in enumerate(structure.ma_lags):
            if t >= lag:
                error = error - psi[:, j] * errors[t - lag]
        errors.append(error)
    return error_log_prob(torch.stack(errors, -1), sigma).sum()


def by_time(terms):
    return [column.unbind(-1) for column in terms.unbind(-1)]


def unbound_loop(coefficients, sigma, y, structure):
    ar, ma = map(by_time, expand(coefficients, structure))
    values, errors = y.unbind(-1), []
    for t, error in enumerate(values):
        for terms, lags, past in ((ar, structure.ar_lags, values), (ma, structure.ma_lags, errors)):
            for term, lag in zip(terms, lags, strict=True):
                if t >= lag:
                    error = error - term[t] * past[t - lag]
        errors.append(error)
    return error_log_prob(torch.stack(errors, -1), sigma).sum()


def tuned_loop(coefficients, sigma, y, structure):
    ar, ma = expand(coefficients, structure)
    drive = y
    for term, lag in zip(ar.unbind(-1), structure.ar_lags, strict=True):
        drive = drive - term * torch.nn.functional.pad(y, (lag, -lag))
    terms, errors = by_time(-ma), []
    for t, error in enumerate(drive.unbind(-1)):
        for term, lag in zip(terms, structure.ma_lags, strict=True):
            if t >= lag:
                error = torch.addcmul(error, term[t], errors[t - lag])
        errors.append(error)
    return error_log_prob(torch.stack(errors, -1), sigma).sum()


def measure(structure, dtype, batch, length, rounds):
    """Milliseconds for each method, after checking that they give the same value and gradients."""
    generator = torch.Generator().manual_seed(0)
    noise = torch.randn(batch, length, structure.size + 2, generator=generator, dtype=dtype)
    inputs = constrain(0.3 * noise[..., 2:], structure), (noise[..., 0] / 4).exp(), noise[..., 1]
    inputs = [x.contiguous().requires_grad_() for x in inputs]

    def run(method):
        total = method(*inputs, structure)
        return total, torch.autograd.grad(total, inputs)

    times = {ours: [], plain_loop: [], unbound_loop: [], tuned_loop: []}
    for method in times:
        torch.testing.assert_close(run(method), run(ours), rtol=1e-3, atol=1e-3)
    for _ in range(rounds):
        for method, taken in times.items():
            run(method)
            for _ in range(3):
                start = time.process_time()
                run(method)
                taken.append(1000 * (time.process_time() - start))
    return {f"{method.__name__}_ms": statistics.median(taken) for method, taken in times.items()}


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="a tiny size, to check that it runs")
    parser.add_argument("--out", type=Path, default=Path("experiments/output/benchmark_likelihood"))
    options = parser.parse_args(arguments)
    size = (4, 40, 1) if options.quick else (64, 500, 3)
    rows = [
        {"model": name, "dtype": dtype, **measure(structure, getattr(torch, dtype), *size)}
        for name, structure in MODELS.items()
        for dtype in ("float32", "float64")
    ]
    table = pd.DataFrame(rows)
    for loop in ("plain", "unbound", "tuned"):
        table[f"times_{loop}"] = table[f"{loop}_loop_ms"] / table["ours_ms"]
    options.out.mkdir(parents=True, exist_ok=True)
    table.to_csv(options.out / "times.csv", index=False)
    print(f"Forward and backward at batch {size[0]}, T = {size[1]}")
    print(table.round(2).to_string(index=False))


if __name__ == "__main__":
    torch.set_num_threads(1)
    main()

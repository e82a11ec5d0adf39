"""Train one GRU on all the EIA series, under the TV-SARMA head and under a Gaussian head.

    python examples/recurrent_forecaster.py

The target is the log change from a year before. The last 24 months are held out.
"""

import argparse

import torch
from torch.nn.functional import pad

import tvsarma_torch as tv

HELD_OUT, HORIZON, WIDTH = 24, 12, 32
# With no orders the head is a plain Gaussian one: a mean and a σ from each hidden state.
HEADS = {"Gaussian": [(0, 0, 0)], "TV-SARMA": [(1, 0, 1), (0, 0, 1, 12)]}


def inputs(y):
    """What the network reads at each time, and at one time more: y at lags 1, 12 and 13."""
    return torch.stack([pad(y, (lag, 1 - lag)) for lag in (1, 12, 13)], -1).asinh()


def train(y, orders, steps):
    gru, head = torch.nn.GRU(3, WIDTH, batch_first=True), tv.nn.ForecastHead(WIDTH, *orders)
    parameters = [*gru.parameters(), *head.parameters()]
    optimizer = torch.optim.Adam(parameters, 0.01)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        batch = y[torch.randperm(len(y))[:32]]
        optimizer.zero_grad()
        head.loss(gru(inputs(batch))[0][:, :-1], batch).backward()
        torch.nn.utils.clip_grad_norm_(parameters, 1.0)
        optimizer.step()
        schedule.step()
    return gru, head


def forecast(gru, head, y, samples):
    """Joint sample paths, with each draw fed back into the network."""
    hidden, state = gru(inputs(y)[:, :-1])
    state, recent = state.repeat(1, samples, 1), y[:, -13:].expand(samples, -1, -1)

    def future(drawn):
        nonlocal state
        latest = inputs(torch.cat([recent, drawn], -1))[..., -1:, :]
        output, state = gru(latest.flatten(0, 1), state)
        return output.reshape(samples, len(y), WIDTH)

    return head.forecast(hidden, y, future, horizon=HORIZON, samples=samples)


def main(steps=600, series=None, samples=200, seed=0):
    logs = torch.tensor(tv.datasets.load_eia().to_numpy().T[:series]).log().float()
    changes = logs[:, 12:] - logs[:, :-12]
    scale = changes[:, :-HELD_OUT].std(-1, keepdim=True)
    y, scores = changes / scale, {}
    for name, orders in HEADS.items():
        torch.manual_seed(seed)
        gru, head = train(y[:, :-HELD_OUT], orders, steps)
        with torch.no_grad():
            log_score = (head(gru(inputs(y))[0][:, :-1], y) - scale.log())[:, -HELD_OUT:].mean()
            draws = scale * forecast(gru, head, y[:, :-HELD_OUT], samples)
        actual = changes[:, -HELD_OUT:][:, :HORIZON]
        crps = (draws - actual).abs().mean() - (draws - draws.roll(1, 0)).abs().mean() / 2
        scores[name] = log_score.item(), crps.item()
        print(f"{name:9} one-step log score {log_score:.3f}, CRPS over 12 months {crps:.4f}")
    return scores


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--steps", type=int, default=600)
    parser.add_argument("--seed", type=int, default=0)
    main(**vars(parser.parse_args()))

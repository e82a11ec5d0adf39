"""Train a global forecaster's network in a loop of your own, or under Lightning.

    python examples/own_training_loop.py
    python examples/own_training_loop.py --lightning

`prepare` makes a plain module and two plain data sets. Once the module is trained, by any means,
the forecaster forecasts with it. The second command needs the package lightning.
"""

import argparse

import torch
from torch.utils.data import DataLoader

import tvsarma_torch as tv


def train_by_hand(network, training, validation, epochs):
    optimizer = torch.optim.Adam(network.parameters(), 0.01)
    for _ in range(epochs):
        for batch in training:
            optimizer.zero_grad()
            network(batch).backward()
            torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
            optimizer.step()
        with torch.no_grad():
            print(f"held-out loss {sum(map(network, validation)) / len(validation):.3f}")


def train_with_lightning(network, training, validation, epochs):
    import lightning

    class Task(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.network = network

        def training_step(self, batch):
            return self.network(batch)

        def validation_step(self, batch):
            self.log("held_out", self.network(batch), batch_size=len(batch["y"]), prog_bar=True)

        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters(), 0.01)

    trainer = lightning.Trainer(
        max_epochs=epochs, gradient_clip_val=1.0, logger=False, enable_checkpointing=False
    )
    trainer.fit(Task(), training, validation)


def main(lightning=False, epochs=2, series=None):
    data = tv.datasets.load_eia().iloc[:, :series]
    past, actual = data[:-12], data[-12:]
    model = tv.nn.GlobalForecaster((1, 0, 1), (0, 1, 1, 12), transform="log").prepare(past)

    def score():
        return (
            tv.crps(model.forecast(12), actual) / torch.tensor(past.mean().values)[:, None]
        ).mean()

    before = score()
    torch.manual_seed(0)
    loaders = DataLoader(model.training, 32, shuffle=True), DataLoader(model.validation, 32)
    (train_with_lightning if lightning else train_by_hand)(model.network, *loaders, epochs)
    after = score()
    print(f"CRPS over each series' mean: {before:.4f} before training, {after:.4f} after")
    return before, after


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--lightning", action="store_true")
    parser.add_argument("--epochs", type=int, default=2)
    main(**vars(parser.parse_args()))

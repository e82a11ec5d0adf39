"""A new prior on the coefficients' steps: each is tiny or, with a learned chance, a jump."""

import math

import torch

import tvsarma_torch as tv

SPIKE, SLAB = math.log(0.01**2), math.log(0.3**2)


class SpikeAndSlab:
    """A step is N(0, 0.3²) with probability π and N(0, 0.01²) otherwise; π ~ Beta(1, 100)."""

    def start(self, steps, random):
        # Start in the slab: a jump that is not needed dies sooner than a needed one is born.
        chance = torch.full_like(steps[:, 0], 0.01)
        return {"log_variance": torch.full_like(steps, SLAB), "chance": chance}

    def update(self, state, steps, random):
        def log_density(level):
            return -(level + steps**2 / math.exp(level)) / 2

        odds = state["chance"].logit()[:, None] + log_density(SLAB) - log_density(SPIKE)
        jumps = (random.uniform(*steps.shape[1:]) < odds.sigmoid()).to(steps.dtype)
        hits = random.gamma(1 + jumps.sum(1))
        misses = random.gamma(100 + (1 - jumps).sum(1))
        return {"log_variance": SPIKE + (SLAB - SPIKE) * jumps, "chance": hits / (hits + misses)}

    def forecast(self, state, horizon, random):
        chance = state["chance"][:, None]
        jumps = (random.uniform(horizon, chance.shape[2]) < chance).to(chance.dtype)
        return SPIKE + (SLAB - SPIKE) * jumps


def main(**run):
    truth = torch.where(torch.arange(300) < 150, 0.7, -0.3).double()[:, None]
    y = tv.simulate(truth, order=(1, 0, 0), seed=0)
    fit = tv.TVSARMA((1, 0, 0), priors=tv.Priors(steps=SpikeAndSlab())).fit(y, **run)
    path = fit.bands()["ar.L1"].median
    print(f"before the break {path[75]:.2f} (truth 0.7), after it {path[225]:.2f} (truth -0.3)")
    return path, fit.forecast(12)


if __name__ == "__main__":
    main()

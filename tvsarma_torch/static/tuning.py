"""The tuned constants of the search for shocks."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ShockSearch:
    """Judgements, which ``experiments.shocks`` checks: no study optimised them."""

    false_shocks: float = 0.1  # expected in a Gaussian series, if its model were known
    lenience: float = 0.5  # a shock distorts the model until it is in it, so enters this much lower
    wildest_spell: float = 5.0  # times the scale that three quarters of the series keep under
    neighbourhood: tuple[int, int] = (40, 4)  # steps on each side, or longest lags if that is more
    nominees: int = 2  # of each kind, from each direction of time
    most_refusals: int = 4
    refused_reach: int = 3
    # The local scale is drawn afresh with one probability. With the other an error is wild.
    switch: float = 0.005
    wild: float = 0.02
    edge: int = 2  # this many values at either end are too few to be a spell of their own


SEARCH = ShockSearch()

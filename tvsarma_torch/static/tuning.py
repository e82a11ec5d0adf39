"""The tuned constants of the search for shocks."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ShockSearch:
    """The prior of a series' episodes, and the limits of the search."""

    # Set on ``experiments.shocks``'s models, so that clean and turbulent series get few shocks.
    episodes: float = 2.5  # expected in a series of any length
    spell: float = 0.005  # the odds of several values against one
    switch: float = 0.005  # the chance that the errors' scale is drawn afresh at a position
    unfound: float = 0.05  # wild errors expected besides, which keeps them from hiding one another
    # Judgements, which no study set.
    pulse: float = 0.5  # the prior chances of the kinds
    shift: float = 0.3
    fade: float = 0.15  # shared evenly by the half-lives
    season: float = 0.05
    least_size: float = 3.0  # of an episode's prior sd, in errors
    longest_spell: int = 36
    longest_season: int = 4  # the cycles over which a new peak may still change its size
    alike: float = 0.25  # each of its peaks is at least this share of the largest
    years: tuple[int, ...] = (4, 12, 52)  # at other periods a peak must come thrice, not twice
    open_age: int = 24  # the last episode's kind is in doubt for this many positions
    gross: float = 1e4  # a value this many times further out than the next is no measurement
    most_episodes: tuple[int, int] = (20, 30)  # and past 4,000 values, one in 200 up to the second
    most_shocks: int = 60
    # These trade time against thoroughness.
    lenience: float = 1.5  # a position is looked into from this far below even log odds
    clear: float = 3.0  # the |t| of the values that a spell keeps when it is tried in pieces
    rescaled: float = 0.2  # a fit is repeated if it moves a log scale by this much
    nominees: int = 2  # of each kind, from each direction of time
    reach: int = 3  # an episode may start this far before its nominee
    margin: float = 3.0  # in log odds: a reading further behind the best is not fitted in full
    most_refusals: int = 2
    rounds: int = 3


SEARCH = ShockSearch()

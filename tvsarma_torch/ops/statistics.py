"""The names of `mcmc`, under which released programs import them and have pickled `Bands`."""

from ..mcmc import BLOCK, FEWEST_DRAWS, Bands, bands, median, rhat_and_ess

__all__ = ["BLOCK", "FEWEST_DRAWS", "Bands", "bands", "median", "rhat_and_ess"]

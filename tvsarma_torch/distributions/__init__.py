"""Pyro distributions for the parts of the model. They work in plates, SVI and NUTS."""

from .guide import WalkGuide
from .polya_gamma import PolyaGamma
from .series import TVSARMASeries
from .shrinkage import DynamicShrinkageProcess, shrinkage_walk
from .z import Z

__all__ = [
    "DynamicShrinkageProcess",
    "PolyaGamma",
    "TVSARMASeries",
    "WalkGuide",
    "Z",
    "shrinkage_walk",
]

"""The numerical experiments of Debrabant and Samaey, "A micro/macro algorithm to accelerate Monte Carlo
simulation of stochastic differential equations"."""

from .catalogue import NAMES, reproduce

__all__ = ["NAMES", "reproduce"]

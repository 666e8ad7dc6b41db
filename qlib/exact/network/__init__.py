"""Stations, classes and groups with exponential times, as one Markov chain (chapters 14 and 15)."""

from qlib.exact.network.forward import transient
from qlib.exact.network.steady import steady_state

__all__ = ["steady_state", "transient"]

"""Exact answers for phase-type models, from their Markov chains.

``states`` and ``chain`` describe a queue once, and a folder for each question solves it.
"""

from qlib.exact.customers.chain import (
    EmbeddedChain,
    Gap,
    arrival_states,
    station_chain,
    wait_moments,
)
from qlib.exact.customers.tandem import tandem_chain

__all__ = [
    "EmbeddedChain",
    "Gap",
    "arrival_states",
    "station_chain",
    "tandem_chain",
    "wait_moments",
]

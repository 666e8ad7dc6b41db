"""Exact answers for phase-type models, from their Markov chains. A folder for each question."""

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

"""Taaffe and Ong's surrogate distribution approximation (chapter 7).

The numbers in the system are split into blocks, and only three moments of each block are followed
through time. The equations of those moments need the probabilities at a block's ends, which are
read from a Pólya-Eggenberger distribution with the same moments.
"""

from qlib.surrogate.blocks import block_edges, partial_moments
from qlib.surrogate.equations import many_server_change, one_server_change
from qlib.surrogate.polya import polya_pmf

__all__ = [
    "block_edges",
    "many_server_change",
    "one_server_change",
    "partial_moments",
    "polya_pmf",
]

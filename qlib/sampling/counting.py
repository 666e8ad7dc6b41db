"""Counting where values fall among sorted edges."""

from qlib.checks import Array
from qlib.compiled import inlined, uncounted


@inlined
def count_up_to(edges: Array, value: float, guess: int = 0) -> int:
    """How many of the sorted ``edges`` are at most ``value``: ``guess``, or else by bisection."""
    if 0 < guess < len(edges) and edges[guess - 1] <= value < edges[guess]:
        return guess
    count = 0
    span = len(edges)
    while span > 1:
        half = span >> 1
        count += half * (edges[count + half - 1] <= value)
        span -= half
    return count + (edges[count] <= value)


@uncounted
def add_to_bins(values: Array, edges: Array, bins: Array, weight: float) -> None:
    """Add ``weight`` to row k's bin j for each value of row k that has reached just j ``edges``."""
    # Edges are often evenly spaced, which gives the guess.
    density = (len(edges) - 1) / (edges[-1] - edges[0]) if edges[-1] > edges[0] else 0.0
    for k in range(values.shape[0]):
        for r in range(values.shape[1]):
            value = values[k, r]
            guess = int((min(value, edges[-1]) - edges[0]) * density) + 1
            bins[k, count_up_to(edges, value, guess)] += weight

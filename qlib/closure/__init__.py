"""Glassey and Seshadri's closure approximations (chapters 5 and 6).

A customer's wait is summed up in a few numbers, a simple distribution is fitted to them, and one
step of the queue's recursion gives the numbers of the next customer.
"""

from qlib.closure.mixtures import ErlangMixture, WaitMoments, candidates, decipher
from qlib.closure.single import add_service, next_wait, positive_part

__all__ = [
    "ErlangMixture",
    "WaitMoments",
    "add_service",
    "candidates",
    "decipher",
    "next_wait",
    "positive_part",
]

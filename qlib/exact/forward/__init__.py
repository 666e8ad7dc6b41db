"""The exact state of a queue through time, from its forward equations (chapter 7)."""

from qlib.exact.forward.solve import advance, refusal, start, transient
from qlib.exact.forward.states import Snapshot

__all__ = ["Snapshot", "advance", "refusal", "start", "transient"]

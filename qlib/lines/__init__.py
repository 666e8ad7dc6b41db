"""Lines with blocking: the decomposition, overlapping windows and the exact chain (chapter 9)."""

from qlib.lines.station import (
    IsolatedStation,
    departure_gaps,
    effective_service,
    fit_coxian,
    offered_gaps,
)

__all__ = ["IsolatedStation", "departure_gaps", "effective_service", "fit_coxian", "offered_gaps"]

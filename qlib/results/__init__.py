"""What the questions return. Every method of a question gives the same kind of result."""

from qlib.results.base import Result
from qlib.results.comparison import Comparison, compare
from qlib.results.steady import LineState, SteadyState
from qlib.results.transients import FlowTimes, Transient

__all__ = ["Comparison", "FlowTimes", "LineState", "Result", "SteadyState", "Transient", "compare"]

"""What ``auto`` does for the state of a queue through time."""

from qlib.auto import Question
from qlib.checks import Array
from qlib.errors import ConvergenceError, TooLargeError
from qlib.models import Queue
from qlib.results import Transient


def choose(question: Question, model: Queue, times: Array, initial: int) -> Transient:
    """Solve exactly where that takes a few seconds, and otherwise simulate."""
    if question.handles("exact"):
        try:
            return question.ask("exact", budget=6.0)
        except (TooLargeError, ConvergenceError):
            pass
    return question.ask("simulation")

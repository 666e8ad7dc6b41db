"""What ``auto`` does for the steady state of one queue."""

from qlib.auto import Question
from qlib.exact.steady import estimated_seconds
from qlib.models import Queue
from qlib.results import SteadyState


def choose(question: Question, model: Queue) -> SteadyState:
    """Solve exactly where that takes a few seconds, and otherwise simulate."""
    if question.handles("exact") and estimated_seconds(model) <= 8:
        return question.ask("exact")
    return question.ask("simulation")

"""The models: a queue, lines, networks and priorities. All are immutable."""

from qlib.models.lines import BLOCKING, ClosedLine, Line, Network
from qlib.models.networks import OpenNetwork
from qlib.models.parts import between_arrivals, customer_rate, group_size
from qlib.models.places import (
    Initial,
    Lined,
    Model,
    Place,
    Settled,
    chances_of,
    check_model,
    checked_crowd,
    checked_initial,
    labels,
    places_of,
    stations_of,
)
from qlib.models.priorities import CustomerClass, PriorityQueue
from qlib.models.queues import Queue, Station

__all__ = [
    "BLOCKING",
    "ClosedLine",
    "CustomerClass",
    "Initial",
    "Line",
    "Lined",
    "Model",
    "Network",
    "OpenNetwork",
    "Place",
    "PriorityQueue",
    "Queue",
    "Settled",
    "Station",
    "between_arrivals",
    "chances_of",
    "check_model",
    "checked_crowd",
    "checked_initial",
    "customer_rate",
    "group_size",
    "labels",
    "places_of",
    "stations_of",
]

"""The customers present in a simulated queue: the line, and the heaps of what befalls them next."""

import math
from typing import Any, NamedTuple

from numpy.random import Generator

from qlib.checks import Array
from qlib.recursions.events_laws import inlined, pick


class Room(NamedTuple):
    """The customers present. Their numbers are stored as floats beside their times."""

    #: A ring by customer number: the service needed (-1 after giving up), and the deadline.
    line: Array
    #: Heaps of (time, customer): when services finish, and when patience runs out.
    finishes: Array
    deadlines: Array
    #: Under state-dependent service: who is in each phase, how many, and the phase's total rate.
    members: Array
    counts: Any
    rates: Array
    #: The time spent with each number present.
    spent: Array


@inlined
def push(heap: Array, size: int, time: float, customer: int) -> None:
    """Add to a heap that holds ``size`` entries."""
    while size and heap[(size - 1) // 2, 0] > time:
        parent = (size - 1) // 2
        heap[size, 0], heap[size, 1], size = heap[parent, 0], heap[parent, 1], parent
    heap[size, 0], heap[size, 1] = time, customer


@inlined
def pop(heap: Array, size: int) -> int:
    """Take the earliest from a heap that holds ``size`` entries, and return its customer."""
    first, time, customer = int(heap[0, 1]), heap[size - 1, 0], heap[size - 1, 1]
    hole, child = 0, 1
    while child < size - 1:
        child += heap[child + 1, 0] < heap[child, 0]
        if heap[child, 0] >= time:
            break
        heap[hole, 0], heap[hole, 1] = heap[child, 0], heap[child, 1]
        hole, child = child, 2 * child + 1
    heap[hole, 0], heap[hole, 1] = time, customer
    return first


@inlined
def admit(s: Any, room: Room, need: float, patience: float) -> None:
    """Put a customer at the back of the line. ``s`` is the loop's ``STATE``."""
    line, mask = room.line, len(room.line) - 1
    if s.deadlines > mask:  # it is full of the deadlines of customers who were served in time
        s.deadlines = 0
        for customer in range(s.head, s.admitted):
            push(room.deadlines, s.deadlines, line[customer & mask, 1], customer)
            s.deadlines += 1
    line[s.admitted & mask, 0], line[s.admitted & mask, 1] = need, s.now + patience
    if s.busy >= s.servers:
        s.queued += 1
        if patience < math.inf:
            push(room.deadlines, s.deadlines, s.now + patience, s.admitted)
            s.deadlines += 1
    s.admitted += 1
    s.waiting += 1


@inlined
def stop_waiting(s: Any, line: Array, customer: int) -> None:
    """Take a customer out of the line, from wherever in it."""
    mask = len(line) - 1
    line[customer & mask, 0] = -1.0
    s.waiting -= 1
    while s.head < s.admitted and line[s.head & mask, 0] < 0:
        s.head += 1


@inlined
def enter_phase(room: Room, phase: int, customer: int) -> None:
    """Put a state-dependent service in ``phase``."""
    room.members[room.counts[phase], phase] = customer
    room.counts[phase] += 1


@inlined
def move_service(moves: Array, room: Room, rng: Generator) -> int:
    """Move one state-dependent service on. Returns the customer if that ends it, or else -1."""
    phase = pick(room.rates, rng)
    slot = int(rng.random() * room.counts[phase])
    customer = int(room.members[slot, phase])
    room.counts[phase] -= 1
    room.members[slot, phase] = room.members[room.counts[phase], phase]
    phase = pick(moves[phase], rng)
    if phase == room.counts.size:
        return customer
    enter_phase(room, phase, customer)
    return -1

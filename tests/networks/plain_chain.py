"""A second, slow description of the models: one state at a time, and one customer at a time.

A state holds ``[waiting, serving, blocked]`` for each station or class.
"""

import math
from collections import defaultdict

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

import qlib as q


def at(value, time):
    return value(time) if callable(value) else value


class Plain:
    def __init__(self, model, most=math.inf):
        """With ``most`` present in all, arrivals are ignored."""
        self.model, self.most = model, most
        self.classed = isinstance(model, q.PriorityQueue)
        self.members = getattr(model, "classes", None) or getattr(model, "stations", [model])
        self.count = len(self.members)
        self.stations = [model] * self.count if self.classed else self.members
        self.doors = getattr(model, "arrivals", None) or {0: getattr(model, "arrival", None)}
        if self.classed:
            self.doors = {k: each.arrival for k, each in enumerate(self.members)}
        self.lined = isinstance(model, q.Line | q.ClosedLine)

    def following(self, i):
        if i + 1 < self.count:
            return i + 1
        return 0 if isinstance(self.model, q.ClosedLine) else None

    def is_full(self, state, i):
        return sum(map(sum, state if self.classed else [state[i]])) >= self.stations[i].capacity

    def can_start(self, state, i, time):
        here = state if self.classed else [state[i]]
        if sum(each[1] + each[2] for each in here) >= at(self.stations[i].servers, time):
            return False
        if getattr(self.model, "blocking", None) == "communication" and i + 1 < self.count:
            return sum(state[i + 1]) + state[i][1] < self.stations[i + 1].capacity
        return True

    def settle(self, state, time):
        state = [list(each) for each in state]
        while True:
            before = [list(each) for each in state]
            for i, own in enumerate(state):
                j = self.following(i)
                if own[2]:
                    own[2] -= 1
                    if j is not None and self.is_full(state, j):
                        own[2] += 1
                    elif j is not None:
                        state[j][0] += 1
            for i, own in enumerate(state if state == before else []):
                later = [k for k in range(i + 1, self.count) if state[k][1]]
                kept = sum(each[1] for each in state[: i + 1])
                if own[0] and self.can_start(state, i, time):
                    own[:2] = own[0] - 1, own[1] + 1
                    break
                takes = getattr(self.model, "preemptive", False) and later
                if own[0] and takes and kept < at(self.model.servers, time):
                    own[:2] = own[0] - 1, own[1] + 1
                    state[later[-1]][:2] = state[later[-1]][0] + 1, state[later[-1]][1] - 1
                    break
            if state == before:
                return tuple(map(tuple, state))

    def knock(self, state, j, chance):
        if not self.is_full(state, j):
            yield changed(state, j, 0, 1), chance
        else:
            yield from self.send(state, "retry", j, chance)

    def send(self, state, table, i, chance):
        rows = getattr(self.model, table, None)
        row = rows[i] if rows and chance > 1e-14 else []
        yield state, chance * (1 - sum(row))
        for j, share in enumerate(row):
            if share:
                yield from self.knock(state, j, chance * share)

    def moves(self, state, time):
        for i, member in enumerate(self.members):
            door = self.doors.get(i)
            if door and sum(map(sum, state)) < self.most:
                outcomes = [(state, at(door.rate, time))]
                for chance in door.batch or [1]:
                    outcomes = [new for old, rate in outcomes for new in self.knock(old, i, rate)]
                    yield from ((new, rate * chance) for new, rate in outcomes)
            if state[i][1]:
                done, rate = changed(state, i, 1, -1), state[i][1] / member.service.mean()
                if self.lined:
                    yield changed(done, i, 2, 1), rate
                else:
                    yield from self.send(done, "routing", i, rate)
            if state[i][0] and member.patience:
                rate = state[i][0] / member.patience.mean()
                yield from self.send(changed(state, i, 0, -1), "retry", i, rate)

    def generator(self, states, time):
        """Of all the states that can be reached from these, which come first."""
        index, entries = {state: k for k, state in enumerate(states)}, []
        for k, state in enumerate(states):
            for after, rate in self.moves(state, time):
                if rate > 0:
                    if (after := self.settle(after, time)) not in index:
                        index[after] = len(states)
                        states.append(after)
                    entries += [(rate, k, index[after]), (-rate, k, k)]
        rates, *where = zip(*entries, (0.0, 0, 0), strict=True)
        return sparse.csr_array((rates, where), shape=(len(states),) * 2)

    def laws(self, times, initial=None):
        """The states and their chances at each time. Anything that changes does so at one."""
        first = initial or getattr(self.model, "population", [0] * self.count)
        law, now = {self.settle([[n, 0, 0] for n in first], 0): 1.0}, 0
        for time in times:
            states = list(law)
            Q = self.generator(states, now)
            p = np.pad(list(law.values()), (0, len(states) - len(law)))
            p, law, now = linalg.expm_multiply(Q.T * (time - now), p), defaultdict(float), time
            for state, chance in zip(states, p, strict=True):
                law[self.settle(state, now)] += chance
            yield np.array(list(law)), np.array(list(law.values()))

    def steady(self):
        first = getattr(self.model, "population", [0] * self.count)
        states = [self.settle([[n, 0, 0] for n in first], 0)]
        system = self.generator(states, 0).T.toarray()
        system[0] = 1
        return np.array(states), np.linalg.solve(system, np.eye(len(states))[0])


def changed(state, i, kind, step):
    state = [list(each) for each in state]
    state[i][kind] += step
    return state

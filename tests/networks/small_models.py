"""Random small models with exponential times, of every kind."""

import numpy as np

import qlib as q

KINDS = ["network", "line", "loop", "classes", "groups"]
M = q.Exponential


def small(kind, seed, changing=True):
    """Every station is finite. What changes does so at times 1 and 2."""
    rng = np.random.default_rng([seed, KINDS.index(kind)])

    def arrival(groups=False):
        rates = rng.uniform(0.3, 2.5, 3)
        batch = rng.dirichlet(np.ones(3)) if groups or rng.random() < 0.3 else None
        return q.Poisson(q.Schedule([0, 1, 2], rates) if changing else rates[0], batch)

    def servers():
        if changing and rng.random() < 0.5:
            return q.Schedule([0, 1, 2], rng.permutation([rng.integers(2), 1, 3]))
        return rng.integers(1, 3)

    def times(impatient=0.4):
        patience = M(mean=rng.uniform(0.5, 2)) if rng.random() < impatient else None
        return {"service": M(mean=rng.uniform(0.4, 1.5)), "patience": patience}

    def stations(impatient):
        return [
            q.Station(servers=servers(), capacity=rng.integers(2, 5), **times(impatient))
            for _ in range(rng.integers(2, 4))
        ]

    if kind == "groups":
        return q.Queue(arrival(groups=True), servers=servers(), capacity=7, **times())
    if kind == "classes":
        classes = [q.CustomerClass(arrival(), **times()) for _ in range(rng.integers(2, 4))]
        return q.PriorityQueue(classes, servers(), 5, preemptive=seed % 2 == 0)
    if kind == "line":
        return q.Line(arrival(), stations(0.2), ["manufacturing", "communication"][seed % 2])
    if kind == "loop":
        ring = stations(0.2 * changing)
        return q.ClosedLine(ring, [2, 1] + [1] * (len(ring) - 2))
    parts = stations(0.4)
    count = len(parts)
    routing = rng.dirichlet(np.ones(count + 1), count)[:, :count]
    if seed % 2:
        return q.OpenNetwork({0: arrival(), count - 1: arrival()}, parts, routing)
    retry = 0.7 * np.roll(np.eye(count), 1, axis=1)
    return q.OpenNetwork({1: q.Poisson(arrival().rate)}, parts, routing, retry)

"""Random open networks with exponential times, for the trials of their methods."""

import math

import numpy as np

import qlib as q
from qlib.classical import traffic_rates

M = q.Exponential


def sinusoidal(seed: int, count: int | None = None) -> tuple[q.OpenNetwork, np.ndarray]:
    """2 to 6 stations with feedback, loaded to between 0.5 and 0.9 on average, and two cycles."""
    rng = np.random.default_rng(seed)
    count = count or int(rng.integers(2, 7))
    routing = np.zeros((count, count))
    for i, row in enumerate(routing):
        # Each station feeds the next, and up to two others anywhere.
        targets = [(i + 1) % count, *rng.choice(np.delete(np.arange(count), i), 2)]
        np.add.at(row, targets, rng.dirichlet([3, 1, 1]) * rng.uniform(0.4, 0.9))
    doors = np.arange(count) % 10 == 0
    servers = rng.choice([1, 1, 2, 3, 5, 10], count)
    visits = traffic_rates(3.0 * doors, routing)
    means = rng.uniform(0.5, 0.9, count) * servers / visits
    swing, period = rng.uniform(0.3, 0.7), rng.uniform(10, 30)
    calls = q.Poisson(lambda t: 3 * (1 + swing * np.sin(2 * np.pi * t / period)))
    stations = [q.Station(M(mean=mean), c) for mean, c in zip(means, servers, strict=True)]
    network = q.OpenNetwork(dict.fromkeys(np.flatnonzero(doors), calls), stations, routing)
    return network, np.linspace(0, 2 * period, 41)


def awkward(seed: int) -> tuple[q.OpenNetwork, np.ndarray]:
    """Any size of station, heavy feedback, overload, shifts, patience, losses and retries."""
    rng = np.random.default_rng([seed, 1])
    count, size = int(rng.integers(2, 6)), rng.choice([1, 1, 3, 10, 40])
    routing = rng.dirichlet(np.full(count, 0.4), count) * rng.uniform(0.2, 0.97, (count, 1))
    routing[np.arange(count - 1), np.arange(1, count)] += 0.2
    routing /= np.maximum(routing.sum(axis=1, keepdims=True) / 0.97, 1)
    visits, horizon = traffic_rates(np.eye(count)[0] * size, routing), rng.uniform(10, 60)
    stations, retry = [], np.zeros((count, count))
    for i, rate in enumerate(visits):
        c = int(rng.integers(1, 3 * size + 1))
        mean = rng.uniform(0.4, 1.15) * c / rate
        rota = q.Schedule([0, horizon / 3, horizon / 2], [c, math.ceil(0.6 * c), c])
        servers = [c, c, c, rota, math.inf][rng.integers(5)]
        capacity = c + rng.integers(6) if rng.random() < 0.2 else math.inf
        patience = M(mean=mean * rng.uniform(0.5, 5)) if rng.random() < 0.3 else None
        stations.append(q.Station(M(mean=mean), servers, capacity, patience))
        retry[i, rng.integers(count)] = rng.uniform(0.3, 0.9) * (rng.random() < 0.4)
    rates = q.Schedule(horizon * np.arange(4) / 4, size * rng.uniform(0.3, 1.6, 4))
    network = q.OpenNetwork({0: q.Poisson(rates)}, stations, routing, retry)
    return network, np.linspace(0, horizon, 41)

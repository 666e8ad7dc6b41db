"""A call centre's day solved exactly, beside Ciw, and how the cost grows."""

import math

import ciw
import numpy as np

import qlib as q
from benchmarks.harness import report, seconds, table

STARTS = np.arange(48) * 30.0
CALL, PATIENCE, REPLICATIONS = 5.0, 4.0, 2


def demand(t):
    """Calls a minute, from 6 at midnight to 38 at noon."""
    return 22 - 16 * np.cos(2 * np.pi * t / 1440)


def day(scale=1, arrival=None, service=None):
    rates = scale * demand(STARTS + 15)
    staff = np.ceil(CALL * rates + 0.7 * np.sqrt(CALL * rates))
    return q.Queue(
        arrival or q.Poisson(q.Schedule(STARTS, rates, period=1440)),
        service or q.Exponential(mean=CALL),
        servers=q.Schedule(STARTS, staff, period=1440),
        patience=q.Exponential(mean=PATIENCE),
    )


def ciw_day(queue, seed):
    ciw.seed(seed)
    ends = (STARTS + 30).tolist()
    network = ciw.create_network(
        arrival_distributions=[
            ciw.dists.PoissonIntervals(queue.arrival.rate.values.tolist(), ends, 1440)
        ],
        service_distributions=[ciw.dists.Exponential(1 / CALL)],
        number_of_servers=[ciw.Schedule(queue.servers.values.astype(int).tolist(), ends)],
        reneging_time_distributions=[ciw.dists.Exponential(1 / PATIENCE)],
    )
    ciw.Simulation(network).simulate_until_max_time(1440)


def solve(queue, days=1):
    return q.transient(queue, np.arange(0, 1440 * days + 1, 5.0), method="exact")


def main():
    queue = day()
    exact, ours = solve(queue), seconds(lambda: solve(queue))
    seeds = iter(range(REPLICATIONS))
    one = seconds(lambda: ciw_day(queue, next(seeds)), REPLICATIONS)
    # The exact variance says how many replications bring every half-width to 1% of the peak.
    needed = math.ceil(exact.variance_number.max() * (1.96 / (0.01 * exact.mean_number.max())) ** 2)
    bursts = q.fit_moments(mean=1, scv=4)
    rows = []
    for name, model, days in [
        ("The day", queue, 1),
        ("Ten days", queue, 10),
        ("Ten times the calls and servers", day(10), 1),
        ("A smooth rate, as a function", day(arrival=q.Poisson(demand)), 1),
        (
            "Bursty arrivals, H2(t)",
            day(arrival=q.TimeVarying(lambda t: bursts.scaled(1 / demand(t)))),
            1,
        ),
    ]:
        result = solve(model, days)
        cost = seconds(lambda m=model, d=days: solve(m, d), 1)
        level = seconds(lambda r=result: r.service_level(1 / 3), 1)
        details = result.details
        rows.append(
            [
                name,
                int(model.servers.values.max()),
                details["states"],
                cost,
                cost / ours,
                level,
                f"{details['lost_mass']:.0e}",
            ]
        )
    room = []
    for capacity in (300, 100_000, math.inf):
        model = q.Queue(queue.arrival, queue.service, queue.servers, capacity, queue.patience)
        room.append(
            [
                f"{capacity:,}",
                solve(model).details["states"],
                seconds(lambda m=model: solve(m)) / ours,
            ]
        )
    report(
        __file__,
        "A day of half-hourly shifts with five-minute calls and four minutes of mean patience, "
        "reported every five minutes. Times are CPU seconds.",
        table(
            [
                "Model",
                "Peak servers",
                "Most states",
                "Seconds",
                "Ratio to the day",
                "Service level, seconds",
                "Probability lost",
            ],
            rows,
        ),
        f"Ciw {ciw.__version__} takes {one:.3g} s for one replication of the day, the faster of "
        f"{REPLICATIONS}. By the exact variance it needs {needed} replications to bring the "
        f"half-width of the mean to 1% of its peak, or {needed * one:,.0f} s. That is "
        f"**{needed * one / ours:,.0f} times** the exact solver's {ours:.2g} s.",
        "The cost follows the states that hold probability, and not the capacity:",
        table(["Capacity", "Most states", "Ratio to the day"], room),
    )


if __name__ == "__main__":
    main()

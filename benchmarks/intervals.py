"""How often a simulation's 95% interval covers the truth, with heavy tails and rare events."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy import stats
from tqdm import tqdm

import qlib as q
from benchmarks.harness import report, table
from qlib.errors import held_warnings

SEEDS = 200
M = q.Exponential(mean=1)
LAWS = {f"lognormal, σ = {sigma}": stats.lognorm(sigma) for sigma in (0.5, 1, 1.25, 1.5, 2)} | {
    f"Pareto, index {index}": stats.pareto(index) for index in (5, 4, 3.5, 3, 2.5, 2.1, 1.7, 1.2)
}


def coverage(run: Callable[..., Any], name: str, truth: float) -> str:
    """The share of quiet runs that cover ``truth``, and how many are quiet if not all are."""
    covered = []
    for seed in range(SEEDS):
        with held_warnings() as said:
            result = run(seed=seed)
        if not said:
            value, width = (
                np.ravel(each)[-1] for each in (getattr(result, name), result.half_width[name])
            )
            covered.append(abs(value - truth) <= width)
        elif "heavy a tail" in said[0]:  # that does not depend on the seed
            return "warns"
    return f"{np.mean(covered):.0%}" + f" of {len(covered)}" * (len(covered) < SEEDS)


def steady(queue: q.Queue, name: str, customers: int) -> str:
    truth = getattr(q.steady_state(queue), name)
    return coverage(partial(q.steady_state, queue, "simulation", customers=customers), name, truth)


def tails() -> Iterator[list[str]]:
    for label, law in tqdm(LAWS.items(), "tails"):
        light, busy = (q.Queue(q.Poisson(load / law.mean()), law) for load in (0.2, 0.8))
        row = [label]
        if light.service.has_moment(2):
            row += [steady(light, "mean_wait", n) for n in (2500, 100_000)]
            row.append(steady(busy, "mean_wait", 25_000))
            truth = q.flow_times(busy, 10)
            run = partial(q.flow_times, busy, 10, "simulation")
            row += [coverage(run, name, getattr(truth, name)[-1]) for name in ("mean", "variance")]
        else:
            row += ["infinite"] * 3 + ["warns", "infinite"]
        crowd = q.Poisson(5 / law.mean())
        row.append(steady(q.Queue(crowd, law, math.inf), "mean_number", 2500))
        yield [*row, steady(q.Queue(crowd, law, 6, 6), "p_loss", 2500)]


def rare_losses() -> Iterator[list[str]]:
    shapes: dict[str, Callable[[int], q.Queue]] = {
        "M/M/1/K, load 0.5": lambda n: q.Queue(q.Poisson(0.5), M, 1, n),
        "M/M/1/K, load 0.9": lambda n: q.Queue(q.Poisson(0.9), M, 1, n),
        "E2/H2/2/K, load 0.7": lambda n: q.Queue(
            q.Erlang(2, mean=1 / 1.4), q.fit_moments(1, 8), 2, n
        ),
        "M/M/c/c, offered load 50": lambda n: q.Queue(q.Poisson(50), M, n, n),
    }
    for label, shape in tqdm(shapes.items(), "rare losses"):
        row, size = [label], 2
        for chance in (1e-2, 1e-3, 1e-4, 1e-5, 1e-6):
            while q.steady_state(shape(size)).p_loss > chance:
                size += 1
            row.append(steady(shape(size), "p_loss", 5000))
        yield row


def main() -> None:
    header = [
        "Service",
        "Wait, 0.2, short",
        "Wait, 0.2",
        "Wait, 0.8",
        "Flow: mean",
        "Flow: variance",
    ]
    report(
        __file__,
        f"The share of {SEEDS} seeds whose 95% interval covers the truth, among runs that give no "
        "warning. Each share is itself within about 3 points. The first three columns are the mean "
        "wait of M/G/1 at load 0.2 from 50,000 and from 2 million customers, and at load 0.8 from "
        "500,000. The next two are customer 10's flow time at load 0.8, from 10,000 replications. "
        "The last two have an offered load of 5 and 50,000 customers.",
        table([*header, "M/G/∞: number", "M/G/6/6: loss"], tails()),
        "The same for `p_loss` from 100,000 customers, with the capacity that first brings it "
        "below each chance. Where some runs warn, the number of quiet ones is given.",
        table(["Queue", "0.01", "0.001", "1e-4", "1e-5", "1e-6"], rare_losses()),
    )


if __name__ == "__main__":
    main()

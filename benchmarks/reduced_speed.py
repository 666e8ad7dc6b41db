"""The speed of a queue's steady state: exact beside most-queue, and the two reduced variants."""

from functools import partial
from typing import Any

import numpy as np
from most_queue.random.map_ph import MAPParams, PHParams
from most_queue.theory.matrix.map_phc import MapPhCCalc

import qlib as q
from benchmarks.harness import report, seconds, table


def four_phases(mean: float, cv: float) -> q.PhaseType:
    """Erlang-4 at cv 0.5. Above 1, a third moment for which the smallest fit has four phases."""
    third = 1.3 * (1 + cv**2) ** 2 if cv > 1 else None
    return q.fit_moments(1, cv**2, third).scaled(mean)


def four_branches(mean: float, cv: float) -> q.PhaseType:
    """A hyperexponential: each branch of the balanced fit, split into a faster and a slower."""
    fit = q.fit_moments(mean, (1 + cv**2) * 0.9 - 1)
    means = np.kron(-1 / fit.generator.diagonal(), [2 / 3, 4 / 3])
    return q.HyperExponential(np.kron(fit.alpha, [0.5, 0.5]), 1 / means)


def two_phase_queue(servers: int) -> q.Queue:
    return q.Queue(q.fit_moments(1 / (0.9 * servers), 2), q.fit_moments(1, 4), servers)


def four_phase_queue(servers: int, room: float, cv: float = 2, law: Any = four_phases) -> q.Queue:
    gap, service = law(1 / (0.9 * servers), cv), law(1, cv)
    return q.Queue(gap, service, servers, room * servers)


def peer_wait(queue: q.Queue) -> float:
    gap, peer = queue.gap, MapPhCCalc(queue.servers)
    peer.set_sources(MAPParams(gap.generator, np.outer(gap.exit_rates, gap.alpha)))
    peer.set_servers(PHParams(queue.service.alpha, queue.service.generator))
    return float(peer.get_w()[0])


def beside_the_peer(servers: int) -> list[object]:
    queue, waits = two_phase_queue(servers), []
    ours = seconds(partial(q.steady_state, queue, "exact"), 3 if servers <= 64 else 1)
    if servers > 64:
        states = q.steady_state(queue, "exact").details["states"]
        return [servers, ours, f"not run: one matrix takes {8e-9 * states**2:.0f} GB", "", ""]
    theirs = seconds(lambda: waits.append(peer_wait(queue)), 2)
    difference = abs(q.steady_state(queue, "exact").mean_wait / waits[0] - 1)
    return [servers, ours, theirs, theirs / ours, difference]


def beside_the_sweep(room: float, cv: float, law: Any) -> list[object]:
    queue, swept = four_phase_queue(256, room, cv, law), []
    slow = seconds(lambda: swept.append(q.steady_state(queue, "reduced", variant="paper")), 1)
    fast = seconds(partial(q.steady_state, queue, "reduced"))
    rounds = q.steady_state(queue, "reduced").iterations
    return [
        f"{queue.service.kendall}, cv {cv}",
        f"{queue.capacity}",
        swept[0].iterations,
        slow,
        rounds,
        fast,
        slow / fast,
    ]


def growth(servers: int) -> list[object]:
    queues = [four_phase_queue(servers, room) for room in (2, np.inf)]
    finite, unlimited = (seconds(partial(q.steady_state, each, "reduced"), 2) for each in queues)
    return [servers, finite, 1e6 * finite / servers, unlimited]


def main() -> None:
    for variant in ("paper", "refined"):
        q.steady_state(four_phase_queue(2, np.inf), "reduced", variant=variant)
    cases = [(room, 2, law) for law in (four_branches, four_phases) for room in (2, np.inf)]
    cases += [(2, 3, four_phases), (2, 0.5, four_phases)]
    report(
        __file__,
        'CPU seconds of `steady_state(method="exact")` and of `MapPhCCalc` in most-queue 2.9, on '
        "H2/H2/c at load 0.9 with SCVs 2 and 4. The target is a ratio of 10 at 64 servers. The "
        "last column is the relative difference in the mean wait.",
        table(
            ["Servers", "qlib", "most-queue", "Ratio", "Difference"],
            map(beside_the_peer, (32, 64, 256)),
        ),
        "The paper's sweep and the refined variant, both compiled, at 256 servers and load 0.9, "
        "with four phases in each law. The target is a ratio of 30. Erlang laws, in the last "
        "row, are the sweep's best case.",
        table(
            ["Both laws", "Capacity", "Sweeps", "Seconds", "Rounds", "Seconds", "Ratio"],
            [beside_the_sweep(*case) for case in cases],
        ),
        "The refined variant's cost as the servers grow, with the Coxian laws of cv 2. "
        "The targets are linear growth, and about a second at 4,096.",
        table(
            ["Servers", "Seconds, capacity 2c", "Microseconds a server", "Seconds, unlimited"],
            map(growth, (64, 256, 1024, 4096)),
        ),
    )


if __name__ == "__main__":
    main()

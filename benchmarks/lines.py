"""Accuracy and cost of the methods for lines with blocking."""

import time
from functools import partial

import numpy as np

import qlib as q
from benchmarks.harness import report, seconds, table
from benchmarks.line_cases import LONG, TABLES, entries, line_of, make_line, random_line

METHODS = {
    "decomposition, Step 1": {"method": "decomposition", "arrivals": "poisson"},
    "decomposition": {"method": "decomposition"},
    "windows, width 2": {"method": "windows", "width": 2},
    "windows, width 3": {"method": "windows", "width": 3},
}


def timed(line: q.Line, **options: object) -> tuple[q.LineState, float]:
    start = time.process_time()
    return q.steady_state(line, **options), time.process_time() - start


def accuracy() -> str:
    groups = {
        "Three-station tables": ([TABLES[n] for n in (1, 2, 3, 4, 8, 9, 10, 11)], "exact"),
        "Five-station tables": ([TABLES[n] for n in (5, 6, 7, 12, 13, 14)], "exact"),
        "20 equal stations": ([LONG["L20"]], "simulation"),
        "The same, first unlimited": ([LONG["I20"]], "simulation"),
    }
    rows = []
    for group, (cases, column) in groups.items():
        for name, options in METHODS.items():
            runs = [(each, *timed(line_of(each), **options)) for each in cases]
            errors = np.concatenate([entries(s, each) / each[column] - 1 for each, s, _ in runs])
            errors, cost = 100 * np.abs(errors), np.mean([run[2] for run in runs])
            rows.append([group, name, f"{errors.mean():.2f}", f"{errors.max():.1f}", cost])
    return table(["Lines", "Method", "Mean error, %", "Worst, %", "Seconds a line"], rows)


def exact_chains() -> str:
    rows = []
    for number in (1, 2, 3, 4, *range(8, 15)):
        state, cost = timed(line_of(TABLES[number]), method="exact")
        gap = np.abs(entries(state, TABLES[number]) - TABLES[number].exact).max()
        states = f"{state.details['states']:,}{' a level' * (number < 5)}"
        rows.append([number, states, f"{gap:.0e}", cost])
    return table(["Table", "States", "Largest difference", "Seconds"], rows)


def growth() -> str:
    rows = []
    for name, cycle in (("Equal", [4]), ("Uneven", np.random.default_rng(0).uniform(3, 6, 100))):
        lines = [make_line(3, [4] * n, np.resize(cycle, n), [2] * n) for n in (10, 100)]
        short = seconds(partial(q.steady_state, lines[0], "windows"))
        state, long = timed(lines[1], method="windows")
        sweeps = q.steady_state(lines[0], "windows").iterations, state.iterations
        rows.append([name, short, long, long / short, "{} and {}".format(*sweeps)])
    return table(["Stations", "10: seconds", "100: seconds", "Ratio", "Sweeps"], rows)


def random_lines() -> tuple[str, str]:
    solved, count = [], 200
    for seed in range(count):
        try:
            solved.append(timed(random_line(seed), method="decomposition"))
        except q.ConvergenceError:
            continue
    summary = (
        f"The decomposition solves {len(solved)} of {count} seeded random lines (2 to 10 stations, "
        f"capacities 1 to 8, SCVs 0.25 to 8), in at most {max(s.iterations for s, _ in solved)} "
        f"rounds and a median of {np.median([cost for _, cost in solved]):.2f} seconds."
    )
    errors: dict[str, list[np.ndarray]] = {"decomposition": [], "windows": [], "auto": []}
    for seed in range(4):
        line = random_line(seed)
        truth = q.steady_state(line, "simulation", seed=1000 + seed, customers=100_000)
        for method, found in errors.items():
            state = q.steady_state(line, method, **({"seed": seed} if method == "auto" else {}))
            found.append(100 * np.abs(state.mean_number / truth.mean_number - 1))
    pooled = {method: np.concatenate(found) for method, found in errors.items()}
    rows = [[method, f"{e.mean():.2f}", f"{e.max():.1f}"] for method, e in pooled.items()]
    return summary, table(["Method", "Mean error, %", "Worst, %"], rows)


def main() -> None:
    for method in ("exact", "decomposition", "windows"):  # compile first
        q.steady_state(line_of(TABLES[12]), method)
    summary, uneven = random_lines()
    report(
        __file__,
        "Relative errors over every station's `p_empty`, `p_full` and `mean_number`, against exact "
        "values for Jun and Perros's tables and a long simulation for 20 stations. Times are CPU.",
        accuracy(),
        "`exact` against the stored exact values, which have six decimals:",
        exact_chains(),
        "The cost of `windows`, with capacity 4, SCV 2, arrival rate 3, and service rates of 4 "
        "(equal) or 3 to 6 (uneven). A sweep's cost is in proportion to the length.",
        growth(),
        summary + " On the first four, these are the errors of `mean_number` against a simulation "
        "of two million customers, whose own error is included:",
        uneven,
    )


if __name__ == "__main__":
    main()

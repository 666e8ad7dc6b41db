"""Every method on seeded random models that come from no paper: the study of chapter 17."""

import time
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from tqdm import tqdm

import qlib as q
from benchmarks.harness import DATA, report, table
from benchmarks.network_cases import sinusoidal
from benchmarks.range_cases import day_model
from qlib.exact.steady import estimated_seconds

MODELS = 20

#: A kind of question, its methods, and the size of a simulation that serves as a reference.
METHODS = {
    "flow_times": ["closure paper", "closure refined", "lattice", "particles"],
    "transient": ["surrogate paper", "surrogate refined", "reduced refined"],
    "steady queue": ["reduced paper", "reduced refined"],
    "steady line": ["decomposition", "windows"],
    "day": ["stationary", "offered_load", "fluid", "gaussian"],
    "places": ["fluid", "gaussian", "decomposition"],
}
LONG = {
    "flow_times": {"replications": 500_000},
    "transient": {"replications": 20_000},
    "steady queue": {"replications": 20, "customers": 3_000_000},
    "steady line": {"replications": 20, "customers": 500_000},
    "day": {"replications": 2000},
    "places": {"replications": 200_000, "workers": 2},
}

Case = tuple[Any, partial[Any], dict[str, float]]


def scv(rng: np.random.Generator, low: float = 0.3, high: float = 6) -> float:
    return round(float(np.exp(rng.uniform(np.log(low), np.log(high)))), 2)


def flow_case(rng: np.random.Generator) -> Case:
    servers, load = int(rng.choice([1, 1, 1, 2, 2, 3, 6, 16])), rng.uniform(0.5, 1.1)
    v = scv(rng)
    service: Any = q.fit_moments(1, v)
    if rng.random() < 0.4:
        v = min(v, 2)
        service = stats.lognorm(np.sqrt(np.log1p(v)), scale=1 / np.sqrt(1 + v))
    queue = q.Queue(q.fit_moments(1 / (load * servers), scv(rng)), service, servers)
    return queue, partial(q.flow_times, queue, 100), {"size": servers, "load": load, "scv": v}


def transient_case(rng: np.random.Generator) -> Case:
    servers, load = int(rng.choice([1, 3, 10, 30, 100])), rng.uniform(0.5, 1.1)
    v = 1.0 if rng.random() < 0.5 - servers / 250 else scv(rng, 0.25)
    swing, gaps = rng.uniform(0.2, 0.6), q.fit_moments(1 / (load * servers), scv(rng, 0.4, 4))
    arrival = q.TimeVarying(lambda t: gaps.scaled(1 / (1 + swing * np.sin(t / 2))))
    queue = q.Queue(arrival, q.fit_moments(1, v), servers, servers + int(rng.integers(10, 60)))
    ask = partial(q.transient, queue, np.linspace(0, 16, 33))
    return queue, ask, {"size": servers, "load": load, "scv": v}


def queue_case(rng: np.random.Generator) -> Case:
    servers, v = int(rng.choice([3, 8, 20, 50, 120, 300])), scv(rng, 0.25, 10)
    load = max(1 - rng.uniform(0.3, 1.2) / np.sqrt(servers), 0.5)  # so that many must wait
    service = q.fit_moments(1, v, (1 + v) ** 2 * rng.uniform(1.3, 4))
    queue = q.Queue(q.fit_moments(1 / (load * servers), scv(rng, 0.4, 4)), service, servers)
    return queue, partial(q.steady_state, queue), {"size": servers, "load": load, "scv": v}


def line_case(rng: np.random.Generator) -> Case:
    count, load = int(rng.choice([3, 4, 5, 8, 14])), rng.uniform(0.4, 1)
    scvs = [scv(rng, 0.5, 6) for _ in range(count)]
    laws = [q.fit_moments(rng.uniform(0.6, 1), v) for v in scvs]
    stations = [q.Station(law, capacity=int(rng.integers(1, 6))) for law in laws]
    if rng.random() < 0.3:  # nobody is lost, so the line must be able to keep up
        stations[0], load = q.Station(laws[0]), 0.4 * load
    line = q.Line(q.Poisson(load), stations)
    return line, partial(q.steady_state, line), {"size": count, "load": load, "scv": max(scvs)}


def day_case(rng: np.random.Generator) -> Case:
    queue, span = day_model(rng, 3, 1000)
    times = np.linspace(0, span, 26)[1:] * 0.999
    servers = np.mean(queue.servers(times) if callable(queue.servers) else queue.servers)
    load = np.mean([queue.arrival.rate_at(time) for time in times]) / servers
    return queue, partial(q.transient, queue, times), {"size": servers, "load": load, "scv": 1}


def places_case(rng: np.random.Generator) -> Case:
    """Three times in four a network with a sinusoidal rate, and else classes in a rush."""
    if rng.random() < 0.75:
        network, times = sinusoidal(int(rng.integers(10**6)))
        return network, partial(q.transient, network, times), {"size": len(network.stations)}
    servers, shares = int(rng.choice([1, 3, 8])), rng.dirichlet([3] * rng.integers(2, 4))
    v = 1.0 if rng.random() < 0.6 else scv(rng)
    rushes = [q.Schedule([0, 5, 12], servers * each * np.array([0.6, 1.3, 0.6])) for each in shares]
    classes = [q.CustomerClass(q.Poisson(rush), q.fit_moments(1, v)) for rush in rushes]
    queue = q.PriorityQueue(classes, servers, preemptive=rng.random() < 0.5)
    return queue, partial(q.transient, queue, np.arange(25.0)), {"size": servers, "scv": v}


def errors(result: Any, reference: Any) -> dict[str, float]:
    """The error in the mean, at the worst station of a line, and that of a queue's ``p_wait``."""
    found = q.compare(result, reference=reference).errors.iloc[0]
    if isinstance(result, q.LineState):
        return {"error": 100 * np.abs(result.mean_number / reference.mean_number - 1).max()}
    waits = isinstance(result, q.SteadyState) and reference.p_wait > 0.05
    return {"error": found.iloc[0], "p_wait_error": found["p_wait"] if waits else np.nan}


def measure(question: str, ask: partial[Any]) -> Iterator[dict[str, Any]]:
    """A row for each method that takes the model."""
    runs = {}
    for label in ["exact", *METHODS[question], "simulation", "auto"]:
        method, *variant = label.split()
        options: dict[str, Any] = {"variant": variant[0]} if variant else {}
        if method in ("particles", "simulation", "auto"):
            options["seed"] = 1
        if question in ("transient", "day", "places") and method == "exact":
            options["budget"] = 15
        if (question, method) == ("steady queue", "exact") and estimated_seconds(*ask.args) > 15:
            continue
        start = time.process_time()
        try:
            runs[label] = ask(method=method, **options), time.process_time() - start
        except (q.UnsupportedError, q.TooLargeError, q.UnstableError):
            continue
        except q.ConvergenceError:
            yield {"method": label, "used": "failed"}
    reference = runs["exact"][0] if "exact" in runs else ask("simulation", seed=2, **LONG[question])
    for label, (result, seconds) in runs.items():
        row = {"method": label, "used": result.method, "reference": reference.method}
        yield row | {"seconds": seconds} | errors(result, reference)


def main() -> None:
    warnings.simplefilter("ignore", q.ApproximationWarning)
    rows = []
    kinds = flow_case, transient_case, queue_case, line_case, day_case, places_case
    for seed, make in enumerate(kinds):
        question, rng = list(METHODS)[seed], np.random.default_rng([11, seed])
        for case in tqdm(range(MODELS), question):
            model, ask, facts = make(rng)
            if case == 0:
                list(measure(question, ask))  # so that no compilation or import is timed
            name = getattr(model, "kendall", type(model).__name__)
            about = {"question": question, "case": case, "model": name} | facts
            rows += [about | row for row in measure(question, ask)]
    survey = pd.DataFrame(rows)
    survey.to_csv(DATA / "survey.csv", index=False, float_format="%.4g")
    summary = survey.groupby(["question", "method"], sort=False).agg(
        models=("error", "count"),
        median=("error", lambda each: f"{each.median():.2f}"),
        worst=("error", lambda each: f"{each.max():.2f}"),
        seconds=("seconds", "median"),
    )
    summary = summary.loc[list(METHODS)].reset_index()
    report(
        __file__,
        f"Each method at its default settings, on those of {MODELS} random models for each "
        "question that it takes. Errors are in the mean, in percent, against the exact answer or "
        "else a long simulation. For a line they are those of the worst station. A day is a "
        "transient with Poisson arrivals and exponential times, and often patience or shifts. "
        "Places are open networks or classes in time, judged at the worst station or class.",
        table(
            ["Question", "Method", "Models", "Median error", "Worst error", "Median seconds"],
            summary.itertuples(index=False),
        ),
    )


if __name__ == "__main__":
    main()

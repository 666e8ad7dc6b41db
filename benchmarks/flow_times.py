"""The exact chain, the lattice and the particles of ``flow_times``: their cost and accuracy."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

import qlib as q
from benchmarks.harness import DATA, report, seconds, table

#: The SCV of the gaps, the SCV of the services and the load, for the particles.
CASES = [(1, 0.5, 0.9), (1, 1, 0.8), (2, 4, 0.9), (0.5, 0.25, 0.9), (1, 4, 2 / 3), (4, 8, 0.9)]


def timed(model, customers, method, **options):
    """A result and its CPU time, from one run."""
    results = []
    time = seconds(lambda: results.append(q.flow_times(model, customers, method, **options)), 1)
    return results[0], time


def worst(ours, theirs):
    """The largest relative error, in percent."""
    return 100 * float(np.abs(ours / theirs - 1).max())


def exact_sizes():
    def queue(service, servers):
        return q.Queue(q.Poisson(0.9 * servers), service, servers)

    bursty, regular = q.fit_moments(1, 4), q.Erlang(4, mean=1)
    cyclic = q.PhaseType([0.25] * 4, np.full((4, 4), 0.5) - np.diag([2.2, 2.6, 3.5, 6]))
    stations = [q.Station(q.fit_moments(1.8, 2)), q.Station(q.fit_moments(3.6, 4), 2)]
    models = [queue(bursty, 16), queue(bursty, 128), queue(regular, 16)]
    models += [queue(cyclic.scaled(1 / cyclic.mean()), 16), q.Line(q.Poisson(0.5), stations)]
    rows = []
    for model in models:
        result, time = timed(model, 200, "exact")
        quantile = seconds(partial(result.quantile, 0.95), 1)
        rows.append([model.kendall, result.details["states"], time, quantile])
    return table(["Model", "States", "Moments (s)", "Then a quantile (s)"], rows)


def exact_growth():
    queue, rows, before = q.Queue(q.Poisson(0.8 * 8), q.fit_moments(1, 4), 8), [], None
    for customers in (200, 2000, 20_000, 200_000):
        time = seconds(partial(q.flow_times, queue, customers, "exact"), 2)
        rows.append([customers, time, time / before if before else ""])
        before = time
    return table(["Customers", "Seconds", "Times the row above"], rows)


def lattice_errors():
    printed = pd.read_csv(DATA / "glassey_seshadri.csv", dtype={"table": str})
    errors = []
    for row in printed[printed.table == "1"].itertuples():
        service = q.fit_moments(float(row.service_means), float(row.service_scvs))
        queue = q.Queue(q.fit_moments(row.arrival_mean, row.arrival_scv), service)
        (result, time), exact = timed(queue, 200, "lattice"), q.flow_times(queue, 200, "exact")
        errors.append(
            [worst(result.mean, exact.mean), worst(result.variance, exact.variance), time]
        )
    rows = [[f"The {len(errors)} queues of Table 1", *np.max(errors, axis=0)]]
    laws = {
        "constant": q.Deterministic(0.8),
        "uniform": stats.uniform(0, 1.6),
        "gamma, shape 0.3": stats.gamma(0.3, scale=2.5),
        "lognormal": stats.lognorm(0.7, scale=0.6),
        "1,000 observations": q.Empirical(q.fit_moments(0.8, 2).sample(1000, seed=1)),
    }
    for name, source in laws.items():
        queue = q.Queue(q.Poisson(1), source)
        (result, time), law = timed(queue, 10**6, "lattice"), queue.service
        wait = law.moment(2) / (2 * (1 - queue.load))
        variance = wait**2 + law.moment(3) / (3 * (1 - queue.load)) + law.variance()
        pair = worst(result.mean[-1], wait + law.mean()), worst(result.variance[-1], variance)
        rows.append([f"M/G/1, {name}", *pair, time])
    return table(["Queues", "Mean (%)", "Variance (%)", "Seconds"], rows)


def particle_errors():
    rows = []
    for servers in (4, 8, 16):
        figures = []
        for seed, (gap, service, load) in enumerate(CASES):
            queue = q.Queue(q.fit_moments(1, gap), q.fit_moments(load * servers, service), servers)
            exact = q.flow_times(queue, 200, "exact")
            result, time = timed(queue, 200, "particles", seed=seed)
            pace = seconds(partial(q.flow_times, queue, 200, "simulation", replications=8000), 2)
            count = round(8000 * time / pace)
            plain = q.flow_times(queue, 200, "simulation", seed=seed, replications=count)
            errors = q.compare(result, plain, reference=exact).errors.to_numpy()
            inside = (np.abs(result.mean - exact.mean) <= result.half_width["mean"])[servers:]
            figures.append([*errors.ravel(), time, 100 * inside.mean()])
        mean, variance, plain_mean, plain_variance, time, inside = np.mean(figures, axis=0)
        ratios = f"{mean / plain_mean:.2g}, {variance / plain_variance:.2g}"
        rows.append([servers, mean, variance, ratios, time, inside])
    header = ["Servers", "Mean (%)", "Variance (%)", "Over simulation's errors", "Seconds"]
    return table([*header, "Inside the band (%)"], rows)


def main():
    warm = q.Queue(q.Poisson(1), q.Erlang(2, mean=1), 4)
    for method in ("exact", "particles", "simulation"):
        q.flow_times(warm, 10, method).quantile(0.5)
    report(
        __file__,
        "**The exact chain.** CPU time for 200 customers at load 0.9: first every mean and "
        "variance, then every customer's 95% quantile. In Ph4 each phase can lead to every other.",
        exact_sizes(),
        "More customers, at M/H2/8 with load 0.8 and service SCV 4. The chain grows until it holds "
        "the steady state, and the work ends once the queue has settled.",
        exact_growth(),
        "**The lattice.** The largest error over 200 customers against the exact chain, and the "
        "error of the millionth customer against the Pollaczek-Khinchine formulas.",
        lattice_errors(),
        f"**The particles**, with their default options. Errors against the exact chain, averaged "
        f"over 200 customers and {len(CASES)} queues with loads from 2/3 to 0.9 and SCVs from 0.25 "
        "to 8. Simulation gets the same CPU time, and the two ratios are for the mean and the "
        "variance. The last column counts the exact means that lie inside the 95% band.",
        particle_errors(),
    )


if __name__ == "__main__":
    main()

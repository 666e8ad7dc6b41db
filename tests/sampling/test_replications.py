"""One seed gives one answer wherever the work is done, and a run can be watched and stopped."""

import multiprocessing
import subprocess
import sys
import threading
from concurrent.futures import CancelledError, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

import qlib as q
from qlib.sampling import replications
from qlib.sampling.replications import Replications
from qlib.sampling.streams import Batch

M = q.Exponential(mean=1)
QUEUE = q.Queue(q.Poisson(1.5), q.fit_moments(1, 2), servers=2)


def answers(seed=7, **options):
    flows = q.flow_times(QUEUE, 100, method="simulation", seed=seed, replications=13_000, **options)
    state = q.steady_state(QUEUE, method="simulation", seed=seed, customers=500, **options)
    slope = q.gradient(QUEUE, 1000, replications=900, seed=seed, **options)
    widths = flows.half_width["variance"]
    return np.hstack([flows.mean, widths, state.mean_wait, state.pmf(3), slope.service]).tolist()


def test_threads_and_processes():
    alone = answers()
    assert answers(workers=3) == alone != answers(seed=8)
    with ThreadPoolExecutor(2) as pool:
        assert answers(executor=pool) == alone
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert answers(executor=pool) == alone


def test_a_dask_cluster_on_loopback():
    distributed = pytest.importorskip("distributed", reason="needs the dask extra")
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    local["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, processes=False, **local
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        assert answers(executor=client.get_executor()) == answers()


def test_the_reported_seed_repeats_the_run():
    first = q.flow_times(QUEUE, 5, method="simulation")
    assert np.array_equal(
        q.flow_times(QUEUE, 5, method="simulation", seed=first.seed).mean, first.mean
    )


def test_antithetic_columns_mirror_each_other():
    values = Batch(1, size=6, antithetic=True).stream(M, 0).draw(50)
    assert M.cdf(values[:, :3]) + M.cdf(values[:, 3:]) == pytest.approx(np.ones((50, 3)))


def test_an_interruption_stops_the_other_threads():
    running, stopped = threading.Event(), []

    def task(batch):
        if batch.index == 0:
            running.wait(10)
            raise KeyboardInterrupt
        running.set()
        try:
            for _ in range(10**6):
                batch.stream(M, 0).draw(10)
        except CancelledError:
            stopped.append(batch.index)

    with pytest.raises(KeyboardInterrupt):
        list(Replications(1, 1000, workers=2).run(task, 1))
    assert 1 <= len(stopped) < 8


@pytest.mark.parametrize(
    ("wait", "static", "progress", "shown"),
    [
        (0, "", None, True),
        (99, "", None, False),
        (0, "1", None, False),
        (0, "", False, False),
        (99, "", True, True),
    ],
)
def test_only_a_long_watched_run_shows_a_bar(monkeypatch, capsys, wait, static, progress, shown):
    monkeypatch.setattr(replications, "SECONDS_BEFORE_BAR", wait)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("QLIB_STATIC", static)
    q.flow_times(QUEUE, 5, method="simulation", progress=progress)
    assert ("replications" in capsys.readouterr().err) == shown


def test_a_second_process_compiles_nothing():
    ask = "q.steady_state(q.Queue(q.Poisson(1), q.Erlang(2, mean=.5)), 'simulation', customers=9)"
    eval(ask)
    code = f"import qlib as q; {ask}; print(len(q.recursions.station.serve.stats.cache_misses))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "0"


@pytest.mark.parametrize("antithetic", [False, True])
@pytest.mark.parametrize("initial", [0, 45])
def test_the_larger_blocks_of_threads_change_no_number(antithetic, initial):
    one = q.Exponential(mean=1)
    line = q.Line(q.Poisson(0.5), [q.Station(one), q.Station(one, capacity=2)])
    options = {"seed": 1, "replications": 9000, "antithetic": antithetic}
    for model in (q.Queue(q.Poisson(2.5), one, 3), line):
        alone, shared = (
            q.flow_times(model, 150, "simulation", initial, workers=n, **options) for n in (1, 3)
        )
        np.testing.assert_array_equal(alone.mean, shared.mean)
        np.testing.assert_array_equal(alone.variance, shared.variance)

import math

import numpy as np
import pytest

import qlib as q
from benchmarks.line_cases import LONG, TABLES, entries, line_of, make_line, random_line
from qlib.lines import settling, windows

# These tests go where the method is weak. Its warnings have tests of their own.
pytestmark = pytest.mark.filterwarnings("ignore:.*can miss by 10%")


def errors(rows, column, **options):
    return np.abs(
        entries(q.steady_state(line_of(rows), "windows", **options), rows) / rows[column] - 1
    )


def test_five_station_tables():
    found = np.concatenate([errors(TABLES[n], "exact", width=3) for n in (5, 6, 7, 12, 13, 14)])
    assert found.mean() < 0.005
    assert found.max() < 0.03


@pytest.mark.parametrize("name", LONG)
def test_twenty_stations(name):
    assert errors(LONG[name], "simulation").mean() < 0.015


def test_wider_is_better_and_the_whole_line_is_exact():
    found = [errors(TABLES[12], "exact", width=width).mean() for width in (2, 3, 4, 5, 9)]
    assert found[0] > found[1] > found[2]
    assert max(found[3:]) < 1e-5


@pytest.mark.parametrize("seed", range(12))
def test_random_lines_conserve_flow(seed):
    line = random_line(seed)
    state = q.steady_state(line, "windows")
    serving = (1 - state.p_empty - state.p_blocked) / [s.service.mean() for s in line.stations]
    assert serving == pytest.approx(state.throughput, rel=2e-4)


def test_a_long_line_needs_few_sweeps():
    line = make_line(3, [3] * 100, [4] * 100, [2] * 100)
    assert q.steady_state(line, "windows").iterations <= 25


@pytest.mark.parametrize("first", [2, math.inf])
@pytest.mark.parametrize("width", [2, 3])
def test_the_answer_is_that_of_plain_sweeps(monkeypatch, first, width):
    def plain(parts):
        for _ in range(150):
            settling.sweep(parts)
        return 150

    line = make_line(1.1, [first] + [2, 1] * 4, [4, 5, 3] * 3, [1, 2, 4] * 3)
    state = q.steady_state(line, "windows", width=width)
    monkeypatch.setattr(windows, "settle", plain)
    truth = q.steady_state(line, "windows", width=width)
    assert state.mean_number == pytest.approx(truth.mean_number, rel=2e-4)


@pytest.mark.parametrize("rate", [1e-6, 1e6])
def test_extreme_loads(rate):
    line = make_line(rate, [2] * 4, [1] * 4, [2] * 4)
    state, truth = q.steady_state(line, "windows"), q.steady_state(line, "exact")
    assert state.mean_number == pytest.approx(truth.mean_number, rel=0.005)


def test_phase_type_arrivals_to_an_unlimited_queue():
    service = q.fit_moments(1, 3)
    line = q.Line(
        q.Erlang(2, mean=3.5), [q.Station(service), *[q.Station(service, capacity=1)] * 3]
    )
    state, truth = q.steady_state(line, "windows"), q.steady_state(line, "exact")
    assert state.pmf(range(6)) == pytest.approx(truth.pmf(range(6)), abs=0.005)


def test_the_default_width_falls_to_fit():
    line = make_line(0.3, [math.inf, 20, 20, 2], [1] * 4, [2] * 4)
    assert q.steady_state(line, "windows").details["width"] == 2
    with pytest.raises(q.TooLargeError, match="smaller width"):
        q.steady_state(line, "windows", width=3)


def test_a_part_proves_a_long_line_unstable():
    with pytest.raises(q.UnstableError, match="at most"):
        q.steady_state(make_line(3.2, [math.inf] + [2] * 19, [4] * 20, [2] * 20), "windows")


def test_failure_on_a_stable_line_blames_the_method():
    line = make_line(0.484, [math.inf, 1, 1, 1, 1], [1] * 5, [1] * 5)
    assert q.max_throughput(line) > 0.484
    with pytest.raises(q.ConvergenceError, match="may still be stable"):
        q.steady_state(line, "windows", width=2)


@pytest.mark.parametrize("width", [1, 0, 2.5, "3", True])
def test_bad_width(width):
    with pytest.raises(q.ModelError, match="width must be a whole number of at least 2"):
        q.steady_state(line_of(TABLES[8]), "windows", width=width)


def two_bottlenecks(second):
    means = [1 if i == 2 else second if i == 27 else 0.6 for i in range(30)]
    return make_line(2, [4] * 30, 1 / np.array(means), [1] * 30)


@pytest.mark.parametrize("width", [2, 3])
def test_a_creeping_jam_is_followed_to_its_end(monkeypatch, width):
    for second in (0.999, 1.002):
        state = q.steady_state(two_bottlenecks(second), "windows", width=width)
        # However slightly, the slower bottleneck decides whether the middle is jammed.
        assert (state.mean_number[14] > 2) == (second > 1)
    monkeypatch.setattr(settling, "BALANCE", 1e-9)
    truth = q.steady_state(two_bottlenecks(1.002), "windows", width=width)
    assert state.mean_number == pytest.approx(truth.mean_number, rel=0.005)


def test_a_jam_that_will_not_come_to_rest_gets_a_warning(monkeypatch):
    monkeypatch.setattr(settling, "PATIENCE", 2)
    with pytest.warns(q.ApproximationWarning) as caught:
        state = q.steady_state(two_bottlenecks(1.0002), "windows")
    assert any("cannot tell where the jam ends" in str(each.message) for each in caught)
    truth = q.steady_state(two_bottlenecks(1.0002), "simulation", seed=1, customers=5000)
    assert state.throughput == pytest.approx(truth.throughput, rel=0.02)

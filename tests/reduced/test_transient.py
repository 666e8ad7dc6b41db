import math
import pickle

import numpy as np
import pytest

import qlib as q

M, fit = q.Exponential(mean=1), q.fit_moments
TIMES = np.linspace(0, 12, 13)


def wave(mean):
    return q.Poisson(lambda t: mean * (1 + 0.3 * math.sin(t / 2)))


def error(queue, **options):
    reduced, exact = (q.transient(queue, TIMES, name, **options) for name in ("reduced", "exact"))
    return np.abs(reduced.mean_number - exact.mean_number).max() / exact.mean_number.max()


@pytest.mark.parametrize("variant", ["refined", "paper"])
@pytest.mark.parametrize(
    ("queue", "initial"),
    [
        (q.Queue(q.TimeVarying(lambda t: fit(0.2 + t / 50, 3)), M, 4, 9), 2),
        (q.Queue(fit(0.9, 0.5), q.TimeVarying(lambda t: fit(1 + t / 20, 4))), 3),
        (q.Queue(q.Poisson(q.Schedule([0, 3, 6], [0, 9, 0])), M, 6, 6), 0),
        (q.Queue(q.Poisson(1), fit(1, 4), 1, 1), 1),
    ],
)
def test_it_is_exact_for_exponential_service_or_one_server(queue, initial, variant):
    reduced = q.transient(queue, TIMES, "reduced", initial, variant=variant)
    exact = q.transient(queue, TIMES, "exact", initial)
    for name in reduced.measures:
        assert getattr(reduced, name) == pytest.approx(getattr(exact, name), abs=1e-5), name


def test_with_servers_to_spare_the_number_present_is_poisson():
    result = q.transient(q.Queue(q.Poisson(100), q.Erlang(2, mean=1), 300), TIMES[:4], "reduced")
    expected = 100 * (1 - np.exp(-2 * TIMES[:4]) * (1 + TIMES[:4]))
    assert result.mean_number == pytest.approx(expected, rel=1e-5)
    assert result.variance_number == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(("scv", "bound"), [(0.5, 0.01), (0.25, 0.01), (4, 0.03)])
@pytest.mark.parametrize("servers", [2, 8])
def test_the_error_in_the_mean(servers, scv, bound):
    assert error(q.Queue(wave(0.9 * servers), fit(1, scv), servers, 3 * servers)) < bound


def test_it_settles_to_the_reduced_steady_state():
    queue = q.Queue(fit(0.3, 4), fit(1, 4), 4, 12)
    late = q.transient(queue, [1e5], "reduced").mean_number[0]
    assert late == pytest.approx(q.steady_state(queue, "reduced").mean_number, rel=1e-6)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_overload_in_any_unit_of_time(unit):
    queue = q.Queue(q.Poisson(1.2 / unit), q.Exponential(mean=unit))
    result = q.transient(queue, [0, 10 * unit, 3000 * unit], "reduced")
    assert result.mean_number == pytest.approx([0, 4.3742895, 605], rel=2e-6)


@pytest.mark.parametrize(
    "queue", [q.Queue(fit(0.25, 3), M, 4, 9), q.Queue(q.Poisson(1), fit(1, 4))]
)
def test_service_level(queue):
    reduced, exact = (q.transient(queue, [0, 1, 5], name, 2) for name in ("reduced", "exact"))
    reduced = pickle.loads(pickle.dumps(reduced))
    for within in (0, 0.4, 50):
        assert reduced.service_level(within) == pytest.approx(exact.service_level(within), abs=1e-5)


def test_time_zero_alone():
    result = q.transient(q.Queue(q.Poisson(1), fit(1, 4), 3, 5), 0, "reduced", initial=5)
    assert [result.mean_number, result.variance_number, result.p_full] == pytest.approx([5, 0, 1])


def test_bad_requests():
    with pytest.raises(q.TooLargeError, match="simulation"):
        q.transient(q.Queue(q.Poisson(2), fit(1, 4)), [1e9], "reduced")
    with pytest.raises(q.ModelError, match="variant"):
        q.transient(q.Queue(q.Poisson(2), M), [1], "reduced", variant=1)
    with pytest.warns(q.ApproximationWarning):
        q.transient(q.Queue(q.Poisson(2), q.Deterministic(1), 2, 4), [1], "reduced")


@pytest.mark.parametrize("times", [[5e-324], [1e-300], [1e-300, 1]])
@pytest.mark.filterwarnings("ignore:.*Give resolution=")
def test_nothing_happens_in_a_tiny_time(times):
    result = q.transient(q.Queue(wave(1), fit(1, 0.5), 2), times, "reduced", initial=2)
    assert result.mean_number[0] == pytest.approx(2)
    assert result.service_level(1e-300)[0] == pytest.approx(0)

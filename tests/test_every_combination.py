"""Every kind of model against every question and method.

Each combination must give a sound result or a clear error. The results are then held to one
reference: the exact one where there is one, and otherwise the simulation.
"""

import math
import warnings

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import stats

import qlib as q
from qlib.features import features
from qlib.methods import METHODS
from qlib.models import places_of

#: The relative error allowed in every field, beyond the half-widths.
ACCURACY = {
    "formula": 1e-5,
    "exact": 1e-5,
    "lattice": 2e-4,
    "particles": 0.003,
    "simulation": 0.003,
}
#: That allowed in the main field where there is no warning, as the reference states it.
STATED = {
    "flow_times": {"auto": 0.01, "closure": 0.03},
    "transient": {"auto": 0.02, "surrogate": 0.001, "reduced": 0.05}
    | dict.fromkeys(["stationary", "offered_load", "fluid", "gaussian", "decomposition"], 0.1),
    "steady_state": {"auto": 0.02, "reduced": 0.1, "windows": 0.1, "decomposition": 0.1},
}
MAIN = {"flow_times": "mean", "transient": "mean_number", "steady_state": "mean_number"}
#: Runs that are short enough for a test.
OPTIONS = {
    ("flow_times", "particles"): {"seed": 1, "particles": 256},
    ("flow_times", "simulation"): {"seed": 1, "replications": 2000},
    ("transient", "simulation"): {"seed": 1, "replications": 2000},
    ("steady_state", "simulation"): {"seed": 1, "replications": 12, "customers": 8000},
}

#: Shrinking a failure would take minutes, and the models are small already.
UNSHRUNK = settings(phases=[Phase.generate])

#: Laws of mean 1, to be scaled.
PHASE_TYPES = [
    q.Exponential(mean=1),
    q.Erlang(2, mean=1),
    q.fit_moments(1, 3),
    q.fit_moments(1, 0.7, form="coxian"),
    q.PhaseType([0.5, 0.5], [[-2, 1], [0.5, -1.5]]),
]
GENERAL = [
    q.Deterministic(1),
    q.Empirical([0.25, 0.5, 2.25]),
    q.Station(stats.uniform(0, 2)).service,
    q.Station(stats.gamma(1.5, scale=2 / 3)).service,
]
LAWS = st.sampled_from(PHASE_TYPES[:1] * 3 + PHASE_TYPES * 2 + GENERAL)
UNITS = st.sampled_from([1.0, 1e-6, 1e6])
LOADS = st.sampled_from([0.6, 0.2, 0.8, 1.3])
EXTRAS = ["none"] * 6 + ["patience", "rush", "shifts", "tiring", "discouraged", "trace"]


def build_queue(unit, load, gap, service, servers, room, extra):
    """A queue whose services have mean ``unit``, with at most one unusual feature."""
    rate = load * (3 if servers == math.inf else servers) / unit
    arrival = q.Poisson(rate) if gap == PHASE_TYPES[0] else gap.scaled(1 / rate)
    parts = {"arrival": arrival, "service": service.scaled(unit), "servers": servers}
    count = 2 if servers == math.inf else servers
    changes = {
        "none": {},
        "patience": {"patience": q.Exponential(mean=2 * unit)},
        "rush": {"arrival": q.Poisson(q.Schedule([0, unit, 2 * unit], [2 * rate, 0, rate]))},
        "shifts": {"servers": q.Schedule([0, unit, 2 * unit], [count, 0, count])},
        "tiring": {
            "service": q.TimeVarying(lambda t: q.Erlang(2, mean=unit * (1 + t / (t + unit))))
        },
        "discouraged": {
            "arrival": q.StateDependent(lambda n: q.Exponential(rate=2 * rate / (1 + n)))
        },
        "trace": {"arrival": q.Trace(np.resize([0.5, 0, 2.5], 3000) / rate)},
    }
    return q.Queue(**parts | changes[extra], capacity=count + room), unit


@st.composite
def queues(draw):
    servers = draw(st.sampled_from([1, 1, 2, 3, 6, math.inf]))
    room, extra = draw(st.sampled_from([math.inf, math.inf, 0, 4])), draw(st.sampled_from(EXTRAS))
    return build_queue(draw(UNITS), draw(LOADS), draw(LAWS), draw(LAWS), servers, room, extra)


@st.composite
def stations(draw, unit, rooms):
    servers, room = draw(st.sampled_from([1, 1, 1, 1, 2])), draw(st.sampled_from(rooms))
    return q.Station(draw(LAWS).scaled(unit * servers), servers, servers + room)


@st.composite
def lines(draw):
    unit, rate = draw(UNITS), draw(st.sampled_from([0.3, 0.45, 1.3]))
    rooms = draw(st.sampled_from([[0, 1, 3], [math.inf], [math.inf, 2]]))
    parts = draw(st.lists(stations(unit, rooms), min_size=1, max_size=3))
    arrival = draw(st.sampled_from([q.Poisson(1)] * 3 + PHASE_TYPES[1:3])).scaled(unit / rate)
    blocking = draw(st.sampled_from(["manufacturing"] * 3 + ["communication"]))
    return q.Line(arrival, parts, blocking), unit


@st.composite
def loops(draw):
    unit = draw(UNITS)
    parts = draw(st.lists(stations(unit, [math.inf]), min_size=2, max_size=3))
    population = [draw(st.sampled_from([1, 4]))] + [0] * (len(parts) - 1)
    if draw(st.booleans()):
        return q.ClosedLine(parts, population), unit
    return q.Network(parts, [range(1, len(parts))] + [[0]] * (len(parts) - 1), population), unit


@st.composite
def networks(draw):
    unit, laws = draw(UNITS), draw(st.sampled_from([st.just(PHASE_TYPES[0])] * 2 + [LAWS]))
    rooms = draw(st.sampled_from([[math.inf] * 2, [3, math.inf]]))
    parts = [q.Station(draw(laws).scaled(unit * c), c, rooms[c - 1]) for c in (1, 2)]
    return q.OpenNetwork({0: q.Poisson(0.4 / unit)}, parts, [[0.1, 0.6], [0.3, 0]]), unit


@st.composite
def triage(draw):
    unit, servers = draw(UNITS), draw(st.sampled_from([1, 2]))
    classes = [q.CustomerClass(q.Poisson(0.3 / unit), draw(LAWS).scaled(unit)) for _ in range(2)]
    room = draw(st.sampled_from([math.inf, 4]))
    return q.PriorityQueue(classes, servers, room, draw(st.booleans())), unit


def ask(question, model, method, arguments, **options):
    """The result, or ``None`` after a clear error. Also whether the method warned."""
    options = OPTIONS.get((question, method), {"seed": 1} if method == "auto" else {}) | options
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", q.ApproximationWarning)
        try:
            result = getattr(q, question)(model, method=method, **arguments, **options)
        except q.ModelError as error:
            check_error(error, question, model, method)
            return None, False
    assert all(each.category is q.ApproximationWarning for each in caught), caught[0].message
    return result, bool(caught)


def check_error(error, question, model, method):
    """An error must be one that this model deserves, and must say what to do."""
    message = str(error)
    if isinstance(error, q.UnstableError):
        assert question == "steady_state" or "no answer in overload" in message, message
    elif isinstance(error, q.UnsupportedError | q.TooLargeError):
        assert any(each.name in message for each in METHODS) or "sample_path" in message, message
        assert method != "auto" or message.startswith("No method"), message
    else:
        assert "trace" in features(model), f"{method}: {message}"
        assert "Trace" in message, message


def check_flow_times(result, model):
    levels = np.array([0.05, 0.5, 0.95])
    times = result.quantile(levels)
    assert (np.diff(times) >= 0).all()
    chances = result.cdf(times[-1] * (1 + 1e-9))
    assert (np.diff(chances) >= -1e-9).all()
    assert (chances[-1] >= levels - 0.01).all()
    assert (result.cdf(times[-1] * (1 - 1e-6) - 1e-300)[-1] <= levels + 0.01).all()
    # Any law has its median within one standard deviation of its mean.
    spread = np.sqrt(result.variance) + 0.01 * result.mean
    assert (np.abs(times[:, 1] - result.mean) <= 1.1 * spread).all()


def check_transient(result, model):
    assert (result.mean_number <= [p.capacity * (1 + 1e-9) for p in places_of(model)]).all()
    if result.method == "fluid":
        return
    if result.method != "gaussian":  # whose law is cut off at 0, and whose mean is not
        assert (result.mean_number >= 1 - result.p_empty - 1e-6).all()
    assert (result.p_empty + result.p_full <= 1 + 1e-6).all() or hasattr(model, "classes")
    try:
        at_once, soon = result.service_level(0), result.service_level(result.time[-1] / 4)
    except q.UnsupportedError:
        return
    noise = 0.05 if result.half_width else 1e-6  # each is a fresh run of 2,000 replications
    assert (at_once <= soon + noise).all()
    if result.method != "stationary":  # it answers for real arrivals, who may find more room
        assert (soon <= 1 - result.p_full + noise).all()


def check_steady_state(result, model):
    counts, slack = np.arange(3000), 0.05 if result.half_width else 1e-4
    try:
        pmf = result.pmf(counts)
    except q.UnsupportedError:
        assert result.method == "formula" and (model.servers == math.inf or result.names)
        return
    np.testing.assert_allclose(pmf.sum(axis=-1), 1, atol=1e-5)
    np.testing.assert_allclose(pmf @ counts, result.mean_number, rtol=slack)
    admitted = result.throughput
    if np.any(abandon := getattr(result, "p_abandon", 0)):
        admitted *= (1 - result.p_loss) / (1 - result.p_loss - abandon)
    stays = np.sum(admitted * result.mean_flow_time)
    assert np.sum(result.mean_number) == pytest.approx(stays, rel=slack)


def check_agreement(result, reference, name, accuracy):
    ours, theirs = getattr(result, name), getattr(reference, name)
    noise = np.hypot(result.half_width.get(name, 0), reference.half_width.get(name, 0))
    scale = np.max(theirs) if isinstance(result, q.Transient) else theirs
    slack = 1e-12 * np.max(reference.mean) ** 2 if name == "variance" else 0
    if name.startswith("p_") or name == "utilization":
        scale = 1
    assert np.all(np.abs(ours - theirs) <= accuracy * scale + 3 * noise + slack), (
        f"{name} by {result.label} is {ours}, and by {reference.label} {theirs}"
    )


def examine(question, model, **arguments):
    """Put the question to every method, and return the results by name."""
    names = dict.fromkeys(each.name for each in METHODS if each.question == question)
    answers = {name: ask(question, model, name, arguments) for name in [*names, "auto"]}
    results = {name: result for name, (result, _) in answers.items() if result is not None}
    if not results:
        return results
    assert {"auto", "simulation"} <= set(results), f"only {list(results)} answered"
    reference = results.get("exact") or results.get("formula") or results["simulation"]
    for name, result in results.items():
        assert result.method == name or (name == "auto" and result.method in names)
        assert (result.seed is None) == (not result.half_width)
        assert np.isfinite(result.to_frame().to_numpy()).all()
        if name != "auto":
            globals()[f"check_{question}"](result, model)
        if name not in ACCURACY:
            if not answers[name][1]:
                check_agreement(result, reference, MAIN[question], STATED[question][name])
            continue
        for field in result.measures:
            accuracy = max(ACCURACY[name], ACCURACY[reference.method])
            check_agreement(result, reference, field, accuracy)
    return results


def present(model, wanted):
    first = model.stations[0] if hasattr(model, "stations") else model
    return int(min(wanted, first.capacity))


@settings(UNSHRUNK, max_examples=30)
@given(queues() | lines(), st.sampled_from([8, 1]), st.sampled_from([0, 0, 3]))
def test_flow_times(case, customers, initial):
    model, _ = case
    assert examine("flow_times", model, customers=customers, initial=present(model, initial))


@settings(UNSHRUNK, max_examples=20)
@given(queues(), st.sampled_from([0, 0, 3]))
def test_transient(case, initial):
    model, unit = case
    times, initial = np.array([0, 0.7, 1.6, 4.1]) * unit, present(model, initial)
    for result in examine("transient", model, times=times, initial=initial).values():
        remembers = result.method not in ("stationary", "offered_load")
        assert result.mean_number[0] == pytest.approx(initial, abs=1e-6) or not remembers


@settings(UNSHRUNK, max_examples=30)
@given(queues() | lines() | loops())
def test_steady_state(case):
    model, _ = case
    if not examine("steady_state", model):
        changes = {"time", "schedule", "trace"} & set(features(model))
        assert changes or model.load > 1, "a model that settles was refused"


@settings(UNSHRUNK, max_examples=12)
@given(lines() | loops() | networks() | triage())
def test_several_places_in_time(case):
    model, unit = case
    assert examine("transient", model, times=np.array([0, 0.7, 1.6, 4.1]) * unit)
    assert isinstance(model, q.Line) or not examine("flow_times", model, customers=3)


@settings(UNSHRUNK, max_examples=10)
@given(networks() | triage())
def test_several_places_in_the_long_run(case):
    assert examine("steady_state", case[0])

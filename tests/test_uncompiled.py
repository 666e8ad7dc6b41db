"""Every method gives the same answers with Numba switched off, as it is for a debugger."""

import math
import os
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import qlib as q

M, H2, S = q.Exponential(mean=1), q.fit_moments(1.8, 2), q.Station
ONE, TWO = q.Queue(q.Poisson(0.5), H2), q.Queue(q.Poisson(0.5), H2, 2)
FEEDING = q.Line(q.Poisson(0.5), [S(M), S(H2, 2)])
BLOCKING = q.Line(q.Poisson(0.5), [S(M, capacity=2), S(H2, capacity=1), S(M, capacity=2)])
WAVE = q.Poisson(lambda t: 2 + math.sin(t))
DAY = q.Queue(WAVE, M, q.Schedule([0, 1, 2], [20, 1, 3], period=3), 25, patience=M)
TIRING = q.Queue(WAVE, q.TimeVarying(lambda t: q.Erlang(2, mean=1 + t / 9)), 2, 5)
HURRIED = q.Queue(
    q.StateDependent(lambda n: q.Erlang(2, mean=1 + n)),
    q.StateDependent(lambda n: q.Erlang(2, mean=3 / n)),
    capacity=4,
)
GROUPS = q.Queue(q.Poisson(0.3, [0.5, 0.5]), M, capacity=4)
LOOP = q.ClosedLine([S(M, capacity=1), S(M, 2)], [0, 3])
CYCLES = q.Network([S(M)] * 3, [[1, 2], [0], [0]], [2, 0, 0])
RETURNS = q.OpenNetwork({0: q.Poisson(0.2)}, [S(M), S(M, 2)], [[0, 0.5], [1, 0]])
KINDS = [q.CustomerClass(q.Poisson(0.2), M), q.CustomerClass(q.Poisson(0.9), M, M)]
TRIAGE = q.PriorityQueue(KINDS, capacity=4, preemptive=True)
SMALL = q.Line(q.Poisson(1), [S(M, 2, 2), S(M, capacity=1)]), LOOP, RETURNS, TRIAGE, GROUPS
CLASSICAL = "stationary", "offered_load", "fluid", "gaussian"
VARIANTS = [{"variant": "paper"}, {"variant": "refined"}]
SHORT = {"seed": 1, "replications": 4}
LONG = SHORT | {"customers": 50, "warmup": 5}
CASES = {
    "flow_times": [
        *[(model, "closure", each) for model in (ONE, TWO, FEEDING) for each in VARIANTS],
        *[(model, "exact", {}) for model in (TWO, FEEDING)],
        (ONE, "lattice", {}),
        (TWO, "particles", {"particles": 64, "seed": 1}),
        *[(model, "simulation", SHORT) for model in (TWO, DAY, FEEDING, BLOCKING, HURRIED)],
    ],
    "transient": [
        *[(TIRING, "reduced", each) for each in VARIANTS],
        *[(q.Queue(WAVE, M, 2, 9), "surrogate", each) for each in VARIANTS],
        *[(model, "exact", {}) for model in (DAY, TIRING, HURRIED)],
        *[(model, "simulation", SHORT) for model in (DAY, TIRING, HURRIED)],
        *[(q.Queue(WAVE, M, 9), method, {}) for method in CLASSICAL],
        *[(model, "exact", {}) for model in SMALL],
        *[(model, "simulation", SHORT) for model in (*SMALL, CYCLES)],
        *[(RETURNS, method, {}) for method in ("decomposition", "fluid", "gaussian")],
    ],
    "steady_state": [
        *[(TWO, "reduced", each) for each in VARIANTS],
        *[(BLOCKING, method, {}) for method in ("exact", "decomposition", "windows")],
        (ONE, "formula", {}),
        (TWO, "exact", {}),
        *[(model, "simulation", LONG) for model in (TWO, HURRIED, BLOCKING)],
        *[(model, "exact", {}) for model in SMALL],
        *[(model, "simulation", LONG) for model in (*SMALL, CYCLES)],
        (q.PriorityQueue(KINDS[:1] * 2), "formula", {}),
    ],
}
ARGUMENTS = {"flow_times": [4], "transient": [[0.5, 2.5]], "steady_state": []}


def answers():
    found = {}
    for question, cases in CASES.items():
        for model, method, options in cases:
            result = getattr(q, question)(model, *ARGUMENTS[question], method, **options)
            more = result.cdf(3) if question == "flow_times" else []
            more = result.pmf(1) if question == "steady_state" and method != "formula" else more
            fields = [np.ravel(getattr(result, name)) for name in result.measures]
            found[question, method, repr(model), str(options)] = np.hstack([*fields, more])
    found["path"] = q.sample_path(BLOCKING, 20, seed=1).departure
    found["gradient"] = q.gradient(BLOCKING, 10, **SHORT).service
    for method in ("exact", "simulation"):
        plan = q.staff(q.Queue(q.Poisson(2), M), 2, 1, 0.2, 0.7, method=method, **SHORT)
        found["plan", method] = plan.service_level
    return found


def test_the_cases_hold_every_method():
    asked = {
        (name, type(case[0]).__name__, case[1]) for name, cases in CASES.items() for case in cases
    }
    assert asked == set(q.method_table().index)


@pytest.mark.filterwarnings("ignore:.*can miss by 10%", "ignore:.*too rare")
def test_plain_python_agrees_with_the_compiled_code():
    command = [sys.executable, "-W", "error::RuntimeWarning", __file__]
    env = os.environ | {"NUMBA_DISABLE_JIT": "1", "PYTHONPATH": str(Path(q.__file__).parents[1])}
    plain = pickle.loads(subprocess.check_output(command, env=env))
    for name, expected in answers().items():
        assert plain[name] == pytest.approx(expected, rel=1e-7, abs=1e-9), name


if __name__ == "__main__":
    pickle.dump(answers(), sys.stdout.buffer)

"""The classical theory: closed forms, and the approximations that every course teaches."""

from typing import TYPE_CHECKING

from qlib.classical.birth_death import (
    busy_period_density,
    by_eigenvalues,
    by_uniformisation,
    free_walk,
    generator,
    mm1_pmf,
)
from qlib.classical.brownian import brownian_mean, brownian_tail, kingman
from qlib.classical.erlang import erlang_b, erlang_c, halfin_whitt, square_root_staffing
from qlib.classical.priority import cobham
from qlib.lazy import loader
from qlib.traffic import traffic_rates

if TYPE_CHECKING:
    from qlib.classical.gaussian import moment_change, normal_excess
    from qlib.classical.moments import drift
    from qlib.classical.offered import offered_load, still_present
    from qlib.classical.relaxation import relaxation_time

#: These need the compiled solvers, which a formula should not wait for.
_LAZY = {
    "drift": "moments",
    "moment_change": "gaussian",
    "normal_excess": "gaussian",
    "offered_load": "offered",
    "relaxation_time": "relaxation",
    "still_present": "offered",
}

__all__ = [
    "brownian_mean",
    "brownian_tail",
    "busy_period_density",
    "by_eigenvalues",
    "by_uniformisation",
    "cobham",
    "drift",
    "erlang_b",
    "erlang_c",
    "free_walk",
    "generator",
    "halfin_whitt",
    "kingman",
    "mm1_pmf",
    "moment_change",
    "normal_excess",
    "offered_load",
    "relaxation_time",
    "square_root_staffing",
    "still_present",
    "traffic_rates",
]


__getattr__ = loader(__name__, _LAZY)

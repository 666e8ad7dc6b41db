"""Import paths of earlier releases that have moved. Nothing in qlib uses them."""

import pkgutil
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

#: From each released name in a module that is gone, to where it stands now.
MOVED: dict[str, str] = {
    # closure
    "qlib.closure.cells.fit_cells": "qlib.closure.many_servers.fit_cells",
    "qlib.closure.columns.fit_corner": "qlib.closure.many_servers.fit_corner",
    "qlib.closure.columns.generate_columns": "qlib.closure.many_servers.paper.generate_columns",
    "qlib.closure.multi.SLICES": "qlib.closure.many_servers.refined.SLICES",
    "qlib.closure.multi.add_service": "qlib.closure.many_servers.paper.add_service",
    "qlib.closure.multi.fit_ordered": "qlib.closure.many_servers.fit_ordered",
    "qlib.closure.multi.order": "qlib.closure.many_servers.paper.order",
    "qlib.closure.multi.subtract_gap": "qlib.closure.many_servers.paper.subtract_gap",
    "qlib.closure.multi.work_seen": "qlib.closure.many_servers.work_seen",
    "qlib.closure.program.Program": "qlib.closure.many_servers.paper.Program",
    "qlib.closure.program.full_problem": "qlib.closure.many_servers.full_problem",
    "qlib.closure.program.grid": "qlib.closure.many_servers.paper.grid",
    "qlib.closure.program.solve_on_grid": "qlib.closure.many_servers.solve_on_grid",
    "qlib.closure.program.summarise": "qlib.closure.many_servers.paper.summarise",
    "qlib.closure.tandem.await_arrival": "qlib.closure.many_servers.paper.await_arrival",
    "qlib.closure.tandem.serve_first": "qlib.closure.many_servers.paper.serve_first",
    # exact
    "qlib.exact.customers_chain.Chain": "qlib.exact.EmbeddedChain",
    "qlib.exact.customers_chain.Gap": "qlib.exact.Gap",
    "qlib.exact.customers_chain.arrival_states": "qlib.exact.arrival_states",
    "qlib.exact.customers_chain.station_chain": "qlib.exact.station_chain",
    "qlib.exact.customers_chain.wait_moments": "qlib.exact.wait_moments",
    "qlib.exact.forward_states.State": "qlib.exact.forward.Snapshot",
    "qlib.exact.tandem.tandem_chain": "qlib.exact.tandem_chain",
    # lines, reduced and surrogate
    # logs
    "qlib.planning.arrivals.Log": "qlib.logs.Log",
    "qlib.planning.arrivals.dispersion": "qlib.logs.dispersion",
    # simulation
    "qlib.recursions.flow.flow_times": "qlib.simulation.flow_times",
    "qlib.recursions.gradients.Gradient": "qlib.simulation.Gradient",
    "qlib.recursions.path_result.SamplePath": "qlib.simulation.SamplePath",
    "qlib.recursions.steady.steady_state": "qlib.simulation.steady_state",
    "qlib.recursions.timeline.share_half_width": "qlib.simulation.share_half_width",
    "qlib.recursions.timeline.transient": "qlib.simulation.transient",
}


class Forwarder(MetaPathFinder, Loader):
    """Stands in for a module that is gone, with the names that ``MOVED`` lists under it."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if _names_in(name) else None

    def exec_module(self, module: ModuleType) -> None:
        for name, new_path in _names_in(module.__name__).items():
            setattr(module, name, pkgutil.resolve_name(new_path))


def _names_in(module: str) -> dict[str, str]:
    split = ((*old.rsplit(".", 1), new) for old, new in MOVED.items())
    return {name: new for home, name, new in split if home == module}


sys.meta_path.append(Forwarder())

"""Flow times with any distributions and servers: sorted particles driven by Sobol points."""

from qlib.particles.cloud import Cloud, sobol_net
from qlib.particles.solve import flow_times

__all__ = ["Cloud", "flow_times", "sobol_net"]

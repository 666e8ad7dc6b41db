"""The one-server closure on Glassey and Seshadri's Table 1."""

from functools import partial

import numpy as np
import pandas as pd

import qlib as q
from benchmarks.harness import DATA, report, seconds, table


def main() -> None:
    rows = pd.read_csv(DATA / "glassey_seshadri.csv", dtype={"table": str}).query("table == '1'")
    figures = []
    for row in rows.itertuples():
        service = q.fit_moments(float(row.service_means), float(row.service_scvs))
        queue = q.Queue(q.fit_moments(row.arrival_mean, row.arrival_scv), service)
        exact = q.flow_times(queue, 200, "exact")
        simulated = q.flow_times(queue, 200, "simulation", replications=10**6, seed=1)
        for variant in ("paper", "refined"):
            run = partial(q.flow_times, queue, 200, "closure", variant=variant)
            errors = [
                q.compare(run(), reference=each).errors.iloc[0] for each in (simulated, exact)
            ]
            figures.append([*errors[0], *errors[1], seconds(run, repeat=1)])
    paper, refined = np.reshape(figures, (len(rows), 2, -1)).mean(axis=0)
    printed = [rows.paper_mean_pct_error.mean(), rows.paper_var_pct_error.mean(), "", "", ""]
    report(
        __file__,
        "Absolute errors in percent, averaged over 200 customers and the 15 rows of Table 1, "
        "against a million simulated histories and against exact values. The paper's own figures "
        "are against its simulation of 10,000.",
        table(
            ["Closure", "Mean", "Variance", "Mean, exact", "Variance, exact", "Seconds a queue"],
            [["as reported in the paper", *printed], ["`paper`", *paper], ["`refined`", *refined]],
        ),
    )


if __name__ == "__main__":
    main()

"""Draw the figure of the README and the front page."""

import matplotlib.pyplot as plt
import numpy as np

import qlib as q
from benchmarks.harness import ROOT
from qlib import book


def main() -> None:
    def rate(hour: float) -> float:
        return 12 + 7.4 * np.sin(np.pi * hour / 10) ** 2

    call, hours = q.Exponential(mean=0.5), np.linspace(0, 12, 121)
    day = q.Queue(q.Poisson(rate), call, servers=10)
    formula = [q.steady_state(q.Queue(q.Poisson(rate(t)), call, 10)).mean_number for t in hours]
    book.chapter(1)
    ax = plt.subplots(figsize=(6.8, 2.7))[1]
    ax.plot(hours, formula, ":", color=book.GREY, label="steady-state formula, moment by moment")
    q.transient(day, hours, "simulation", replications=400, seed=1).plot(ax)
    q.transient(day, hours, "exact").plot(ax)
    ax.set(xlabel="hours since opening", ylabel="mean number of callers", xlim=(0, 12), ylim=0)
    ax.legend(loc="upper right", fontsize=8)
    plt.savefig(ROOT / "book" / "static" / "day.png", dpi=160)


if __name__ == "__main__":
    main()

"""A sweep of 2,000 simulations on one core and on two, and its memory as the cases grow."""

import functools
from collections.abc import Iterator

import numpy as np
import pandas as pd
import psutil

import casadi_reactors as cr

from .measure import Figure, in_fresh_process, seconds

CASES = 2000


def study(count: int, workers: int) -> pd.DataFrame:
    """The copolymer reactor leaves its unstable steady state from random temperatures."""
    plant, times = cr.plants.copolymer().hold("V", by="q"), np.linspace(0, 1000, 2001)

    def peak(T: float) -> dict[str, float]:
        run = cr.simulate(plant.replace(T=T), times)
        return {"peak": run["T"].max(), "memory": psutil.Process().memory_info().rss}

    return cr.sweep(peak, cr.random_cases({"T": (plant["T"] - 5, plant["T"] + 5)}, count), workers=workers)


def run() -> Iterator[Figure]:
    tables: dict[int, pd.DataFrame] = {}

    def keep(workers: int) -> None:
        tables[workers] = study(CASES, workers)

    one, two = (seconds(functools.partial(keep, workers), repeats=1) for workers in (1, 2))
    if tables[1]["error"].notna().any() or not tables[1]["peak"].equals(tables[2]["peak"]):
        raise RuntimeError("A case failed, or the results depend on the number of workers.")
    detail = f"{one:.1f} s and {two:.1f} s, the start of the workers included"
    yield Figure(f"sweep of {CASES} cases, two cores against one", one / two, "times", 1.7, detail=detail)

    early, late = tables[1]["memory"].iloc[[CASES // 10, -1]]
    yield Figure("sweep, a worker's memory after ten times the cases", late / early, "times", at_most=1.1)
    few, many = (
        in_fresh_process(f"from benchmarks.sweep import study; study({count}, 2)")[1]
        for count in (CASES // 10, CASES)
    )
    yield Figure("sweep, the caller's memory for ten times the cases", many / few, "times", at_most=1.1)

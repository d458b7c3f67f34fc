"""Cost against size, on tanks in series. Their Jacobian has two entries a row, so ten times is the ideal."""

import time

import numpy as np

import casadi_reactors as cr
from tests.reference_plants import tanks_in_series

from .measure import Figure, seconds

SIZES = (10, 100, 1000)
VERBS = {
    "simulate": lambda plant: cr.simulate(plant, np.linspace(0, 3, 101)),
    "one steady state": lambda plant: cr.steady_states(plant, starts=1)[0].stable,
    "optimize, one start": lambda plant: cr.optimize(plant, maximize="profit", free=["flow"], starts=1),
    "optimize, default search": lambda plant: cr.optimize(plant, maximize="profit", free=["flow"]),
}


def run():
    for name, verb in VERBS.items():
        verb(tanks_in_series(2))  # loads the libraries
        first, repeated = zip(*(first_and_repeated(verb, size) for size in SIZES), strict=True)
        detail = f"10, 100, 1,000 states: {listed(repeated)} ms; with set-up {listed(first)} ms"
        yield Figure(f"{name}, from 100 to 1,000 states", repeated[2] / repeated[1], "times", detail=detail)


def first_and_repeated(verb, size):
    start = time.perf_counter()
    plant = tanks_in_series(size)
    verb(plant)
    return time.perf_counter() - start, seconds(lambda: verb(plant), 3)


def listed(times):
    return ", ".join(f"{1e3 * elapsed:.0f}" for elapsed in times)

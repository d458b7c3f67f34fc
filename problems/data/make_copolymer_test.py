"""Writes copolymer_test.csv: a SYNTHETIC plant test, from the model's own parameters and seeded noise."""

from pathlib import Path

import numpy as np
import pandas as pd

import casadi_reactors as cr

PERIOD, ROWS, ROWS_A_SAMPLE = 2.0, 121, 10
GAIN = 10.0
NOISE = {"T": 0.05, "conversion": 0.003}


def plant_test() -> pd.DataFrame:
    """A proportional controller holds the unstable steady state, while its set point steps up and down."""
    rng = np.random.default_rng(0)
    plant = nominal = cr.plants.copolymer(wall="jacket").hold("V", by="q")
    rows = []
    for row in range(ROWS):
        set_point = nominal["T"] + (0.0, -1.0, 0.0, -0.5, -0.5)[row // 30]
        T = round(plant["T"] + rng.normal(0, NOISE["T"]), 2)
        T_c = round(nominal["T_c"] + GAIN * (set_point - T), 2)
        run = cr.simulate(plant.replace(T_c=T_c), [0, PERIOD], rtol=1e-10)
        conversion = round(run["conversion"].iloc[0] + rng.normal(0, NOISE["conversion"]), 4)
        rows.append((row * PERIOD, T_c, T, np.nan if row % ROWS_A_SAMPLE else conversion))
        plant = plant.replace(run.final)
    return pd.DataFrame(rows, columns=["time [min]", "T_c [K]", "T [K]", "conversion [-]"])


if __name__ == "__main__":
    title = "SYNTHETIC data from make_copolymer_test.py\n"
    text = title + plant_test().to_csv(index=False, lineterminator="\n")
    Path(__file__).with_name("copolymer_test.csv").write_text(text, encoding="utf-8")

"""Writes the synthetic laboratory files of the alkyd fits into this folder.

Nothing in them is measured. They come from the assumed stand-in resin and coil, with seeded Gaussian noise.
"""

from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

import casadi_reactors as cr

SEED = 0


def viscosities(rng: np.random.Generator) -> pd.DataFrame:
    """Eight samples at five temperatures. Noise: 2 % on viscosity, 0.5 % on each sample's acid number."""
    law, rows = cr.plants.alkyd("viscosity"), []
    for acid_number in np.geomspace(50, 9, 8):
        titrated = round(acid_number * rng.normal(1, 0.005), 2)
        for T in (100, 110, 125, 140, 150):
            viscosity = law.replace(acid_number=acid_number, T=T)["viscosity"]
            rows.append((titrated, T, round(viscosity * rng.normal(1, 0.02), 1)))
    return pd.DataFrame(rows, columns=["acid_number [mg KOH/g]", "T [degC]", "viscosity [cP]"])


def coil_tests(rng: np.random.Generator) -> pd.DataFrame:
    """Five samples at three speeds and three temperatures. Noise: 0.1 K, and 1 % on each sample's eta."""
    vessel, rows = cr.plants.alkyd(), []
    for eta in np.geomspace(260, 1500, 5):
        reported = round(eta * rng.normal(1, 0.01))
        for N, T_r in product((110, 170, 240), (105, 125, 145)):
            true = cr.simulate(vessel.replace(eta=eta, N=N, T_r=T_r), [0]).table[["T_r", "T_je", "T_js"]]
            rows.append((reported, N, *rng.normal(true.iloc[0], 0.1).round(2)))
    return pd.DataFrame(rows, columns=["eta [cP]", "N [rpm]", "T_r [degC]", "T_je [degC]", "T_js [degC]"])


def titrations(rng: np.random.Generator) -> pd.DataFrame:
    """A sample every 20 min. Noise: 0.3 mg KOH/g."""
    times = np.arange(0, 301, 20)
    true = cr.simulate(cr.plants.alkyd("batch"), times)["acid_number"]
    return pd.DataFrame({"time [min]": times, "acid_number [mg KOH/g]": rng.normal(true, 0.3).round(1)})


def files() -> dict[str, str]:
    """The text of each file, by its name."""
    rng = np.random.default_rng(SEED)
    tables = {"viscosity": viscosities(rng), "coil": coil_tests(rng), "kinetics": titrations(rng)}
    label = "# Synthetic data from an assumed stand-in resin; nothing here is measured\n"
    return {
        f"alkyd_{name}_synthetic.csv": label + table.to_csv(index=False, lineterminator="\n")
        for name, table in tables.items()
    }


if __name__ == "__main__":
    for name, text in files().items():
        Path(__file__).with_name(name).write_text(text, "utf-8")

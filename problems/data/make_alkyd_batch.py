"""Writes the synthetic log and samples of one alkyd batch: ``python problems/data/make_alkyd_batch.py``.

Nothing in them is measured. They come from the assumed stand-in resin and coil, with seeded Gaussian noise.
"""

from pathlib import Path

import numpy as np
import pandas as pd

import casadi_reactors as cr

SEED = 0
SIGNALS = {
    "T_r": "125 + 1.5*sin(t/11) + 0.8*sin(t/3.7)",
    "T_je": "20 + 0.4*sin(t/29)",
    "R_f": "0.002*(max(t - 240, 0)/60)^2",  # the coil fouls in the last hour
}


def batch(seed: int) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """The truth, the log and the samples. Noise: 0.1 K, 3 % on viscosity, 0.3 mg KOH/g."""
    rng = np.random.default_rng(seed)
    truth = cr.simulate(cr.plants.alkyd("batch"), np.arange(601) / 2, signals=SIGNALS).table
    log = (truth[["T_r", "T_je", "T_js"]] + rng.normal(0, 0.1, (len(truth), 3))).round(2)
    drawn = np.arange(15, 300, 30)
    lab = {
        "time_drawn [min]": drawn,
        "time_reported [min]": drawn + rng.integers(15, 31, len(drawn)),
        "eta [cP]": (truth["eta"].loc[drawn] * rng.normal(1, 0.03, len(drawn))).round(),
        "acid_number [mg KOH/g]": rng.normal(truth["acid_number"].loc[drawn], 0.3).round(1),
    }
    log = log.add_suffix(" [degC]").rename_axis("time [min]").reset_index()
    return truth, log, pd.DataFrame(lab).reset_index(drop=True)


def files() -> dict[str, str]:
    """The text of each file, by its name."""
    _, log, lab = batch(SEED)
    label = "# Synthetic data from an assumed stand-in resin; nothing here is measured\n"
    return {
        f"alkyd_{name}_synthetic.csv": label + table.to_csv(index=False, lineterminator="\n")
        for name, table in {"log": log, "lab": lab}.items()
    }


if __name__ == "__main__":
    for name, text in files().items():
        Path(__file__).with_name(name).write_text(text, "utf-8")

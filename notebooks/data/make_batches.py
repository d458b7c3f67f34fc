"""Writes the synthetic workbook of your_own_data.ipynb: ``python notebooks/data/make_batches.py``.

Nothing in it is measured. It is the closed-form solution of A → B → C with seeded Gaussian noise, laid out
as a laboratory might save it.
"""

from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
from openpyxl import Workbook

K1, K2 = 0.05, 0.012  # 1/min at 60 °C
E1, E2 = 65.0, 90.0  # kJ/mol
CHARGE, NOISE = 800.0, 8.0  # mmol/L
MINUTES = np.array([0, 4, 9, 15, 22, 30, 41, 55, 70, 90, 120])


def concentrations(celsius: float) -> np.ndarray:
    """A and B in a column each."""
    coldness = (1 / (celsius + 273.15) - 1 / 333.15) / 8.314e-3
    k1, k2 = K1 * np.exp(-E1 * coldness), K2 * np.exp(-E2 * coldness)
    first, second = np.exp(-k1 * MINUTES), np.exp(-k2 * MINUTES)
    return CHARGE * np.column_stack([first, k1 / (k2 - k1) * (first - second)])


def rows(celsius: float, start: datetime, rng: np.random.Generator) -> list[list]:
    readings = rng.normal(concentrations(celsius), NOISE).round().tolist()
    samples = [
        [start + timedelta(minutes=int(minute)), celsius, *reading, None]
        for minute, reading in zip(MINUTES, readings, strict=True)
    ]
    samples[3][3:] = ["n/a", "peaks overlap"]
    samples[7][2:] = ["lost", "lost", "vial broke"]
    title = ["SYNTHETIC DATA: nothing here is measured"]
    return [title, [], ["Time", "Bath", "Diester", "Monoester", "Remark"], [None, "°C", "mM", "mM"], *samples]


if __name__ == "__main__":
    rng, book = np.random.default_rng(0), Workbook()
    book.remove(book.active)
    for day, celsius in enumerate([50, 60, 70], start=1):
        sheet = book.create_sheet(f"Run {day}")
        for row in rows(celsius, datetime(2024, 3, 11 + day, 9, 20), rng):
            sheet.append(row)
    book.save(Path(__file__).with_name("batches_synthetic.xlsx"))

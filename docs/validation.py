"""Recomputes the tables of validation.md and writes them into the page: ``python docs/validation.py``."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

import casadi_reactors as cr
from casadi_reactors import plants
from casadi_reactors.studies.library import find_problem
from casadi_reactors.studies.problem import read_problem
from casadi_reactors.studies.runner import run_problem

PAGE = Path(__file__).with_suffix(".md")
Row = tuple[str, str, str, str]
"""Quantity, published value, computed value, and the number of the note that explains a difference."""


def row(quantity: str, published: str, computed: float | Iterable[float], form: str, note: int = 0) -> Row:
    values = ", ".join(format(value, form) for value in np.atleast_1d(computed))
    return quantity, published, values, str(note or "")


def solved(problem: str):
    """The result of a bundled problem that has one."""
    (result,) = run_problem(read_problem(find_problem(problem))).results.values()
    return result


def cold_to_hot(plant: cr.Plant):
    return cr.steady_states(plant.hold("V", by="q")).table.sort_values("T")


def stability(states, published: str = "stable, unstable, stable", note: int = 0) -> Row:
    computed = ", ".join("stable" if stable else "unstable" for stable in states["stable"])
    return "stability", published, computed, str(note or "")


def flash() -> Iterator[Row]:
    plant = plants.flash()
    (state,) = cr.steady_states(plant.replace(Q="2361 kW", q=830.61))
    yield row("`c` at 2361 kW and 830.61 mol/s", "0.4032", state["c"], ".4f")
    yield row("`M` there, mol", "11230", state["M"], ".0f")
    best = solved("flash_optimum")
    yield row("most profitable `c`", "0.4032", best["c"], ".4f", 1)
    yield row("most profitable `M`, mol", "11230", best["M"], ".0f", 1)
    for form in ("quasi_steady", "boiling"):
        eigenvalues = cr.linearize(plants.flash(form)).eigenvalues.real
        yield row(f"eigenvalues, form `{form}`, 1/s", "0.0638, -0.012", eigenvalues, ".4f", 2)
    run = solved("flash_state_feedback")
    settling = [run.settling_time(name) for name in ("c", "M")]
    yield row("state feedback: settling of `c` and `M`, s", "140, 110", settling, ".0f", 3)


def copolymer() -> Iterator[Row]:
    plant = plants.copolymer()
    states = cold_to_hot(plant)
    yield row("`T`, K", "337.94, 352.65, 389.57", states["T"], ".2f")
    yield row("`m1`", "0.082111, 0.008137, 0.002646", states["m1"], ".6f")
    yield row("`m2`", "0.632716, 0.422947, 0.232502", states["m2"], ".6f")
    yield row("`i`", "0.001223, 0.000997, 0.000062", states["i"], ".6f")
    yield row("`s`", "0.239637, 0.256432, 0.268400", states["s"], ".6f")
    yield row("`p1`", "0.034334, 0.101477, 0.110981", states["p1"], ".6f")
    yield row("`p2`", "0.011202, 0.211007, 0.385471", states["p2"], ".6f")
    yield stability(states)
    quality = [plant[name] for name in ("conversion", "composition", "solids")]
    yield row("nominal `conversion`, `composition`, `solids`", "0.4684, 0.2891, 0.3688", quality, ".4f")
    yield row("nominal `q`, L/min", "8.274", 1000 * plant["q"], ".3f", 1)
    yield row("nominal `production`, kg/h", "183.4", plant["production"], ".1f", 1)

    start = {"m1": 0.005, "m2": 0.3, "i": 0.0005, "s": 0.3, "p1": 0.105, "p2": 0.25, "T": 368}
    held = plant.hold("V", by="q").with_bounds(q=(None, None))
    viscosity = cr.simulate(held.replace(start), np.linspace(0, 600, 6001))["viscosity"]
    yield row("open loop: range of `viscosity`", "0.1, 1.8", [viscosity.min(), viscosity.max()], ".2f", 2)
    cases = (["m1", monomer_or_polymer, "s", "T", "V"] for monomer_or_polymer in ("m2", "p2"))
    slowest = [-1 / cr.structure(plant, case, plant.names("input")).zero_dynamics[0].real for case in cases]
    yield row("slowest internal mode with `m2`, with `p2` held, min", "`p2` faster", slowest, ".0f", 3)
    (hopf,) = solved("copolymer_slowest_tuning").hopfs
    yield row(
        "linear PI: longest stable settling time, min", "240", 2 * np.pi / hopf["control.rate_T"], ".0f"
    )


def bulk_mma() -> Iterator[Row]:
    plant = plants.bulk_mma()
    states = cold_to_hot(plant)
    yield row("`T`, K", "314.62, 349.58, 377.06", states["T"], ".2f")
    yield row("`I`, mol/L", "0.00201, 0.00184, 0.00032", states["I"], ".5f", 1)
    yield row("`m`", "0.9933, 0.5909, 0.4331", states["m"], ".4f", 1)
    yield row("`q`, L/min", "39.91, 34.93, 33.44", states["q"], ".2f")
    yield row("`mu0`, mmol/L", "0.003639, 0.5227, 2.399", 1000 * states["mu0"], ".4g", 1)
    yield row("`mu2`, mol/L", "3494, 96540, 38496", states["mu2"], ".0f")
    yield row("`conversion`", "0.008994, 0.4926, 0.6379", states["conversion"], ".4g")
    yield row("`Mn`, kg/mol", "2178.8, 962.1, 283.6", states["Mn"] / 1000, ".1f")
    yield row("`PDI`", "2.00, 2.00, 2.00", states["PDI"], ".2f")
    yield stability(states, "stable, unstable, unstable", 1)

    loop = cr.connect(plant, _filling(plant))
    ringing = {"T_e": "300 + 10*exp(-t/30)*sin(2*pi*t/60)"}
    ends = [cr.simulate(loop.replace(V=V), [0, 600], ringing).final["T"] for V in (1500, 2000)]
    yield row("forced run from 1500 L: final `T`, K", "377.06", ends[0], ".2f", 2)
    yield row("the same from 2000 L", "none", ends[1], ".2f", 2)


def _filling(plant: cr.Plant) -> cr.Plant:
    """The published outflow, which takes the level to 2000 L along an exponential."""
    b = cr.PlantBuilder("level", time_unit="min")
    V, q_e, r = (b.reading(name, plant[name], plant.unit_of(name)) for name in ("V", "q_e", "r"))
    shrinkage = 1 - plant["rho_m"] / plant["rho_p"]
    b.output("q", q_e - shrinkage * r * V - (2000 - V) * 4 / 125, "L/min")
    return b.build()


def solution_mma() -> Iterator[Row]:
    plant = plants.solution_mma()
    states = cold_to_hot(plant)
    yield row("`T`, K", "329.72, 351.62, 373.88", states["T"], ".2f", 1)
    yield row("`conversion`", "0.1072, 0.5672, 0.7954", states["conversion"], ".4f", 1)
    yield row("`solids`", "0.0807, 0.4269, 0.5997", states["solids"], ".4f", 1)
    yield row("`Mn`, kg/kmol", "399149, 110385, 29395", states["Mn"], ".0f", 1)
    yield row("`PDI`", "1.9997, 1.999, 1.9966", states["PDI"], ".4f")
    yield stability(states)
    run = solved("solution_mma_state_feedback")
    settling = [run.settling_time(name) for name in ("T", "V", "m", "Mn")]
    yield row(
        "state feedback: settling of `T`, `V`, `m`, `Mn`, min", "220, 220, 220, 440", settling, ".0f", 2
    )
    offset = solved("solution_mma_model_error").final["Mn"] / plant["Mn"] - 1
    yield row("offset of `Mn` under model error, %", "about 3", 100 * offset, ".1f", 3)


def alkyd() -> Iterator[Row]:
    coil = plants.alkyd("coil")
    for run, nusselt, published, note in (
        ("no recirculation", (1.178, 2 / 3, 1 / 3, 0.14), "137, -0.1933, 0.14", 0),
        ("run I", (1.5833, 2 / 3, 1 / 3, 0.1795), "184, -0.1538, 0.1795", 0),
        ("run II", (0.2889, 0.8542, 0.4766, 0.2945), "190, -0.0831, 0.4766", 1),
        ("run III", (15.3289, 0.3805, 0.1855, 0.2931), "247, 0.0981, 0.2931", 1),
        ("run IV", (0.1525, 0.6971, 0.6822, 0.5035), "514, 0.4886, 0.5035", 0),
    ):
        fitted = coil.replace(dict(zip(("a_N", "b_N", "c_N", "d_N"), nusselt, strict=True)))
        grouped = [fitted[name] for name in ("a_h", "b_h", "c_h")]
        yield row(f"`a_h`, `b_h`, `c_h`, {run}", published, grouped, ".4g", note)

    batch = cr.simulate(plants.alkyd("batch"), np.linspace(0, 300, 61)).table
    reynolds = coil["G_Re"] / batch["mu"].iloc[[0, -1]]
    yield row("the vessel's Reynolds number, start and end", "30, 5", reynolds, ".1f", 2)
    share = (1 - batch["U"] / batch["h_r"]).mean()
    yield row("the coil's mean share of the resistance, %", "about 20", 100 * share, ".0f", 2)
    growth = np.polyfit(batch.index, np.log(batch["eta"]), 1)[0]
    yield row("mean growth rate of `eta`, 1/min", "0.00596", growth, ".5f", 2)

    slopes = []
    for T_r in (125, 210):
        vessel = cr.simulate(plants.alkyd().replace(eta=batch["eta"][120], T_r=T_r), [0]).final
        gauge = coil.replace(vessel[["eta", "T_r", "T_js"]])
        slopes.append(cr.linearize(gauge, inputs=["eta"], outputs=["h"]).D.iloc[0, 0])
    yield row("∂`h`/∂`eta` at 125 and 210 °C, W/cP", "very small at 210 °C", slopes, ".3f", 3)


def table(rows: Iterable[Row]) -> str:
    lines = [("quantity", "published", "computed", "note"), ("---",) * 4, *rows]
    return "".join(f"| {' | '.join(cells)} |\n" for cells in lines)


def current_page() -> str:
    """The page, with the table after each plant's marker computed anew."""
    text = PAGE.read_text("utf-8")
    for rows in (flash, copolymer, bulk_mma, solution_mma, alkyd):
        marker = f"<!-- {rows.__name__} -->\n\n"
        before, after = text.split(marker)
        text = before + marker + table(rows()) + re.sub(r"\A(\|.*\n)*", "", after)
    return text


if __name__ == "__main__":
    PAGE.write_text(current_page(), "utf-8")

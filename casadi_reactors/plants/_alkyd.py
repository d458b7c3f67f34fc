"""The alkyd batch reactor of Pérez Correa (2003), whose viscosity a cooled side vessel reveals."""

from collections.abc import Callable
from typing import Literal

import casadi as ca

from ..errors import unknown_name
from ..model.builder import PlantBuilder
from ..model.plant import Plant
from ..solvers.roots.consistency import consistent
from ._resin import Resin, declare_coil, declare_resin

Form = Literal["growth", "batch", "viscosity", "coil"]

STAND_IN = "Unless you have fitted your own, its resin and coil are an assumed stand-in, not measured."
_DESCRIPTION = f"The alkyd batch reactor of Pérez Correa (2003), with a stand-in resin. {STAND_IN}"
_ETA_AT_START = 246.74935672  # cP, the stand-in's at its first acid number


def alkyd(form: Form = "growth") -> Plant:
    """An alkyd resin thickens as it cooks, so a water-cooled coil in a side stream takes up less heat.

    The resin and the coil are an assumed stand-in, not measured: fit your own. Every form gives a parameter
    the same name, so ``alkyd().replace(fitted.estimates)`` takes what `fit` found on another form. The
    nominal point is the start of a batch; there is no steady state and no manipulated input.

    Args:
        form: ``"growth"`` is the model that an estimator uses: the cold viscosity ``eta`` grows at a constant
            relative rate ``k``. ``"batch"`` is the cook itself, whose ``conversion`` follows third-order
            kinetics. In both the water leaves at the algebraic ``T_js``. The other two are correlations to
            fit: ``"viscosity"`` of ``acid_number`` and ``T``, and ``"coil"``, which gives the correlation's
            ``h_r`` beside the ``h_r_measured`` that three temperatures show.
    """
    if not isinstance(form, str) or form not in _FORMS:
        raise unknown_name(form, _FORMS, "form of the alkyd reactor")
    b = PlantBuilder("alkyd", time_unit="min", description=_DESCRIPTION)
    _FORMS[form](b, declare_resin(b))
    return consistent(b.build())


def _growth(b: PlantBuilder, resin: Resin) -> None:
    # The stand-in's law has no acid number for a thinner resin than 151.6 cP.
    eta = b.state("eta", _ETA_AT_START, "cP", (152, None), description="cold viscosity, at T_f")
    k = b.state("k", 0.007174, "1/min", description="its relative rate of growth")
    b.ode(eta, k * eta)
    b.ode(k, 0)
    _side_vessel(b, resin, _from_viscosity(b, resin, eta))


def _batch(b: PlantBuilder, resin: Resin) -> None:
    x = b.state("conversion", 0, "-", (0, 1), scale=1, description="share of the acid that has reacted")
    k_v = b.parameter("k_v", 0.00255, "1/min", (0, None), description="rate constant (assumed)")
    c_e = b.parameter("c_e", 2, "-", (1, None), description="hydroxyl over acid at the start (assumed)")
    decay = k_v * (c_e - x) ** 2
    b.ode(x, decay * (1 - x))
    acid_number = b.output("acid_number", resin.A0 * (1 - x), "mg KOH/g")
    b.output("eta", resin.viscosity(acid_number, resin.T_f), "cP", description="cold viscosity, at T_f")
    b.output("k", resin.thickening(acid_number) * decay, "1/min", description="its relative rate of growth")
    _side_vessel(b, resin, acid_number)


def _viscosity(b: PlantBuilder, resin: Resin) -> None:
    acid_number = b.disturbance("acid_number", 50, "mg KOH/g", (0, None))
    T = b.disturbance("T", 125, "degC", description="temperature of the sample")
    b.output("viscosity", resin.viscosity(acid_number, T), "cP")


def _coil(b: PlantBuilder, resin: Resin) -> None:
    eta = b.disturbance("eta", _ETA_AT_START, "cP", (0, None), description="cold viscosity, at T_f")
    T_r, T_je = _surroundings(b)
    T_js = b.disturbance("T_js", 61.49, "degC", description="water out")
    declare_coil(b, resin, _from_viscosity(b, resin, eta), T_r, T_je, T_js)


def _from_viscosity(b: PlantBuilder, resin: Resin, eta: ca.SX) -> ca.SX:
    acid_number = b.output("acid_number", resin.acid_number(eta), "mg KOH/g")
    b.output("conversion", 1 - acid_number / resin.A0, "-", scale=1, description="share of the acid reacted")
    return acid_number


def _surroundings(b: PlantBuilder) -> tuple[ca.SX, ca.SX]:
    T_r = b.disturbance("T_r", 125, "degC", description="resin in the side vessel")
    return T_r, b.disturbance("T_je", 20, "degC", description="water in")


def _side_vessel(b: PlantBuilder, resin: Resin, acid_number: ca.SX) -> None:
    T_r, T_je = _surroundings(b)
    T_js = b.algebraic("T_js", 61.49, "degC", (0, 250), description="water out")
    Q, h = declare_coil(b, resin, acid_number, T_r, T_je, T_js)
    b.equation(h - Q, "heat balance of the coil")


_FORMS: dict[str, Callable[[PlantBuilder, Resin], None]] = {
    "growth": _growth,
    "batch": _batch,
    "viscosity": _viscosity,
    "coil": _coil,
}

"""The laws of the alkyd cook of Pérez Correa (2003): the resin's viscosity, and the coil that feels it.

The source keeps its resin and its coil confidential. The values marked assumed form a stand-in.
"""

from dataclasses import dataclass
from math import pi

import casadi as ca

from ..model.builder import PlantBuilder
from .laws import Nusselt, Term

_PASCAL_SECONDS = 1e-3  # in a cP
_PUBLISHED_SPEED = 170  # rpm
# The law has a pole at minus each offset, which a fit must not move into the range of use.
_OFFSETS = (0, 1000)


@dataclass(frozen=True)
class Resin:
    """log10(viscosity / cP) = a − b L + c L², where L = log10(acid number) and a, b, c depend on T in °C."""

    a: tuple[ca.SX, ca.SX, ca.SX]
    b: tuple[ca.SX, ca.SX, ca.SX]
    c: tuple[ca.SX, ca.SX, ca.SX]
    T_f: ca.SX
    A0: ca.SX

    def coefficients(self, T: Term) -> tuple[Term, Term, Term]:
        (a1, a2, a3), (b1, b2, b3), (c1, c2, c3) = self.a, self.b, self.c
        return a1 / (T + a2) - a3, b3 - b1 / (T + b2), c3 - c1 / (T + c2)

    def viscosity(self, acid_number: Term, T: Term) -> Term:
        a, b, c = self.coefficients(T)
        L = ca.log10(acid_number)
        return 10 ** (a - b * L + c * L**2)

    def acid_number(self, eta: Term) -> Term:
        """The inverse at T_f, on the branch where viscosity falls. It is NaN below the law's least value."""
        a, b, c = self.coefficients(self.T_f)
        d = a - ca.log10(eta)
        return 10 ** (2 * d / (b + ca.sqrt(b**2 - 4 * c * d)))

    def thickening(self, acid_number: Term) -> Term:
        """−d ln(eta) / d ln(acid number)."""
        _, b, c = self.coefficients(self.T_f)
        return b - 2 * c * ca.log10(acid_number)


def declare_resin(b: PlantBuilder) -> Resin:
    """The nine coefficients, the temperature of the cold viscosity, and the acid number at the start."""

    def coefficient(name: str, slope: float, offset: float, constant: float) -> tuple[ca.SX, ca.SX, ca.SX]:
        description = f"in the viscosity law's {name}(T) (assumed)"
        return (
            b.parameter(f"{name}1", slope, "K", description=f"numerator {description}"),
            b.parameter(f"{name}2", offset, "K", _OFFSETS, description=f"offset of T {description}"),
            b.parameter(f"{name}3", constant, "-", description=f"constant {description}"),
        )

    return Resin(
        coefficient("a", 1300, 110, 0.257),
        coefficient("b", -760, 120, -0.412),
        coefficient("c", -170, 130, -0.082),
        b.parameter("T_f", 125, "degC", description="temperature of the cold viscosity"),
        b.parameter("A0", 50, "mg KOH/g", (0, None), description="acid number at the start (assumed)"),
    )


def declare_coil(
    b: PlantBuilder, resin: Resin, acid_number: ca.SX, T_r: ca.SX, T_je: ca.SX, T_js: ca.SX
) -> tuple[ca.SX, ca.SX]:
    """The coil's parameters and outputs. Returns its duty as the water shows it (Q) and as predicted (h)."""
    N = b.disturbance("N", _PUBLISHED_SPEED, "rpm", (0, None), description="stirrer speed")
    R_f = b.disturbance("R_f", 0, "m^2 K/W", scale=1e-3, description="resistance of a film on the coil")
    w_j = b.parameter("w_j", 0.0012, "kg/s", (0, None), description="water flow (assumed)")
    cp_j = b.parameter("cp_j", 4180, "J/(kg K)", description="heat capacity of water (assumed)")
    D_i = b.parameter("D_i", 0.005, "m", description="inner diameter of the coil (assumed)")
    D_o = b.parameter("D_o", 0.006, "m", description="outer diameter of the coil (assumed)")
    L_c = b.parameter("L_c", 1.1, "m", description="length of the coil (assumed)")
    h_j = b.parameter("h_j", 504, "W/(m^2 K)", (0, None), description="water-side coefficient")
    G_Re = b.parameter("G_Re", 7.4, "Pa s", description="Re times viscosity, at 170 rpm")
    G_Pr = b.parameter("G_Pr", 13077, "1/(Pa s)", description="Pr over viscosity")
    G_k = b.parameter("G_k", 1.3, "W/(m^2 K)", description="the resin's conductivity over the diameter")
    nusselt = Nusselt(
        b.parameter("a_N", 1.178, "-", (0, None), description="factor of the Nusselt number"),
        b.parameter("b_N", 2 / 3, "-", description="its exponent of Re"),
        b.parameter("c_N", 1 / 3, "-", description="its exponent of Pr"),
        b.parameter("d_N", 0.14, "-", description="its exponent of the viscosity ratio"),
    )

    Q = b.output("Q", w_j * cp_j * (T_js - T_je), "W", description="coil duty, from the water")
    dT_lm = (T_js - T_je) / ca.log((T_r - T_je) / (T_r - T_js))
    T_w = b.output("T_w", T_r - dT_lm + Q / (h_j * pi * D_i * L_c), "degC", description="wall temperature")
    mu = b.output("mu", _PASCAL_SECONDS * resin.viscosity(acid_number, T_r), "Pa s", description="at T_r")
    mu_w = b.output("mu_w", _PASCAL_SECONDS * resin.viscosity(acid_number, T_w), "Pa s", description="at T_w")

    stirring = G_Re * N / _PUBLISHED_SPEED
    h_r = G_k * nusselt(stirring / mu, G_Pr * mu, mu / mu_w)
    area, other_resistances = pi * D_o * L_c, D_o / (D_i * h_j) + R_f
    U = 1 / (1 / h_r + other_resistances)
    shown = 1 / (area * dT_lm / Q - other_resistances)
    b.output("h_r", h_r, "W/(m^2 K)", description="resin-side coefficient, from the correlation")
    b.output("h_r_measured", shown, "W/(m^2 K)", description="resin-side coefficient, from the temperatures")
    b.output("U", U, "W/(m^2 K)", description="overall coefficient")
    b.output("a_h", G_k * nusselt(stirring, G_Pr), "W/(m^2 K)", description="h_r = a_h mu^b_h / mu_w^c_h")
    b.output("b_h", nusselt.c - nusselt.b + nusselt.d, "-", description="exponent of mu in h_r")
    b.output("c_h", nusselt.d, "-", description="exponent of 1/mu_w in h_r")
    return Q, b.output("h", U * area * dT_lm, "W", description="coil duty, from the correlation")

"""Physical laws of polymer reactors, for the built-in plants and for your own.

Each law is made from its coefficients and then called. Coefficients and arguments may be numbers or a
builder's symbols, so a coefficient that is declared as a parameter can be fitted or varied.
"""

from dataclasses import dataclass
from math import pi
from typing import Any, NamedTuple

import casadi as ca

__all__ = ["FreeVolume", "GelEffect", "Nusselt", "StirredTank", "Viscosity"]

Term = Any
"""A number or a CasADi expression."""


@dataclass(frozen=True, kw_only=True)
class FreeVolume:
    """How crowding by polymer slows motion in a solution, after Fujita and Doolittle.

        E(φ, T) = exp(−2.3 φ / (a + c (1 − T/T_g)² + B φ))

    φ is the volume fraction of liquid, T is in K, and E is 1 in pure polymer: diffusion times and
    viscosities are proportional to a power of it. With c < 0 the denominator vanishes far from T_g.

    Attributes:
        a: The free volume of the polymer at its glass transition.
        c: Its curvature in temperature.
        B: The free volume that the liquid adds.
        T_g: The temperature of the glass transition, in K.
    """

    a: Term
    c: Term
    B: Term
    T_g: Term

    def __call__(self, phi: Term, T: Term) -> Term:
        """E at the liquid fraction ``phi`` and the temperature ``T``."""
        return ca.exp(-2.3 * phi / (self.a + self.c * (1 - T / self.T_g) ** 2 + self.B * phi))


@dataclass(frozen=True, kw_only=True)
class Viscosity:
    """The viscosity of a polymer solution, μ(φ, T) = a (T − T_0)^(−b) E(φ, T)^c. It needs T > T_0.

    Attributes:
        a: The factor, which gives μ its unit.
        b: The exponent of temperature.
        c: The exponent of the free-volume factor.
        free_volume: The law E.
        T_0: The origin of temperature, in K.
    """

    a: Term
    b: Term
    c: Term
    free_volume: FreeVolume
    T_0: Term = 273.15

    def __call__(self, phi: Term, T: Term) -> Term:
        """μ at the liquid fraction ``phi`` and the temperature ``T``."""
        return self.a * (T - self.T_0) ** -self.b * self.free_volume(phi, T) ** self.c


class Radicals(NamedTuple):
    """The concentration of growing chains, and the rate constants at which they grow and end."""

    concentration: Term
    kp: Term
    kt: Term


@dataclass(frozen=True, kw_only=True)
class GelEffect:
    """Free-radical polymerization limited by diffusion, after Chiu, Carratt and Soong (1983).

        1/kp = 1/kp0 + θp E λ,    1/kt = 1/kt0 + θt E λ,    kt λ² = R

    The last equation says that radicals, of concentration λ, end as fast as they start. It is a
    quadratic whose positive root is taken, so the law adds no algebraic variable. Without initiation
    (R ≤ 0) there are no radicals.

    Attributes:
        kp0: The rate constant of propagation without diffusion, at the reactor's temperature.
        kt0: That of termination.
        theta_p: The characteristic time θp of a monomer's diffusion.
        theta_t: That of a radical's, θt.
    """

    kp0: Term
    kt0: Term
    theta_p: Term
    theta_t: Term

    def __call__(self, initiation: Term, E: Term) -> Radicals:
        """(λ, kp, kt) at the rate of ``initiation`` R and the free-volume factor ``E``."""
        half = initiation * self.theta_t * E / 2
        radicals = while_positive(initiation, half + ca.sqrt(half**2 + initiation / self.kt0))
        kp = 1 / (1 / self.kp0 + self.theta_p * E * radicals)
        kt = 1 / (1 / self.kt0 + self.theta_t * E * radicals)
        return Radicals(radicals, kp, kt)


@dataclass(frozen=True)
class Nusselt:
    """The correlation Nu = a Re^b Pr^c (μ/μ_wall)^d. The defaults are for a turbine in a jacketed tank.

    Attributes:
        a: The factor.
        b: The exponent of the Reynolds number.
        c: The exponent of the Prandtl number.
        d: The exponent of the viscosity ratio.
    """

    a: Term = 0.74
    b: Term = 2 / 3
    c: Term = 1 / 3
    d: Term = 0.14

    def __call__(self, Re: Term, Pr: Term, viscosity_ratio: Term = 1.0) -> Term:
        """Nu at ``Re`` and ``Pr``; ``viscosity_ratio`` is that of the bulk over that at the wall."""
        return self.a * Re**self.b * Pr**self.c * viscosity_ratio**self.d


@dataclass(frozen=True, kw_only=True)
class StirredTank:
    """Heat transfer from a stirred liquid to the wall of an upright cylinder. Any consistent units serve.

    Attributes:
        diameter: That of the tank.
        impeller: The diameter of the impeller.
        speed: Its revolutions per unit of time.
        conductivity: The thermal conductivity of the liquid.
    """

    diameter: Term
    impeller: Term
    speed: Term
    conductivity: Term

    def area(self, volume: Term) -> Term:
        """The side and bottom that ``volume`` wets."""
        return 4 * volume / self.diameter + pi * self.diameter**2 / 4

    def reynolds(self, density: Term, viscosity: Term) -> Term:
        """The impeller's Reynolds number in a liquid of this ``density`` and ``viscosity``."""
        return self.impeller**2 * self.speed * density / viscosity

    def coefficient(
        self, nusselt: Nusselt, density: Term, cp: Term, viscosity: Term, viscosity_ratio: Term = 1.0
    ) -> Term:
        """The heat that passes per unit of area, time and temperature difference.

        Args:
            nusselt: The correlation.
            density: That of the liquid.
            cp: Its heat capacity per unit of mass.
            viscosity: Its viscosity in the bulk.
            viscosity_ratio: That viscosity over the one at the wall.
        """
        Re, Pr = self.reynolds(density, viscosity), cp * viscosity / self.conductivity
        return self.conductivity / self.diameter * nusselt(Re, Pr, viscosity_ratio)


def while_positive(amount: Term, rate: Term) -> Term:
    """``rate``, or zero once ``amount`` is used up, where a solver's small overshoot would give NaN."""
    if isinstance(amount, ca.SX | ca.MX):
        return ca.if_else(amount > 0, rate, 0)
    return rate if amount > 0 else 0.0

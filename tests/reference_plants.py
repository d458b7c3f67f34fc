"""Classic problems with published answers, written as a user would write them."""

import casadi as ca

import casadi_reactors as cr


def exothermic_cstr(D=0.1, B=14, c=2):
    """Uppal, Ray and Poore (1974)."""
    b = cr.PlantBuilder("exothermic CSTR")
    x = b.state("x", 0.0, bounds=(0, 1))
    theta = b.state("theta", 0.0, bounds=(0, 10))
    D, B, c = b.input("D", D, bounds=(0, 1)), b.parameter("B", B), b.parameter("c", c)
    rate = D * (1 - x) * ca.exp(theta)
    b.ode(x, -x + rate)
    b.ode(theta, -(1 + c) * theta + B * rate)
    return b.build()


def cooled_cstr():
    """A cooled tank whose reaction rate is an algebraic variable."""
    b = cr.PlantBuilder("cstr", time_unit="min")
    c = b.state("c", 0.5, unit="mol/L", bounds=(0, 1))
    T = b.state("T", 350.0, unit="K", bounds=(280, 500))
    r = b.algebraic("r", 0.5, bounds=(0, None))
    T_c = b.input("T_c", 300.0, unit="K", bounds=(250, 350))
    T_e = b.disturbance("T_e", 350.0, unit="K")
    k0 = b.parameter("k0", 7.2e10, unit="1/min")
    b.equation(r - k0 * ca.exp(-8750 / T) * c)
    b.ode(c, 1 - c - r)
    b.ode(T, T_e - T + 209.2 * r + 2.092 * (T_c - T))
    b.output("conversion", 1 - c)
    return b.build()


def robertson():
    """Robertson (1966), as a DAE of index 1."""
    b = cr.PlantBuilder("robertson")
    y1, y2, y3 = b.state("y1", 1.0), b.state("y2", 0.0), b.algebraic("y3", 0.0)
    b.ode(y1, -0.04 * y1 + 1e4 * y2 * y3)
    b.ode(y2, 0.04 * y1 - 1e4 * y2 * y3 - 3e7 * y2**2)
    b.equation(y1 + y2 + y3 - 1)
    return b.build()


def van_de_vusse():
    """Klatt and Engell (1998)."""
    b = cr.PlantBuilder("van de Vusse", time_unit="h")
    cA, cB = b.state("cA", 1.0, "mol/L", (0, 5.1)), b.state("cB", 0.5, "mol/L", (0, 5.1))
    T, TK = b.state("T", 100.0, "degC", (50, 200)), b.state("TK", 100.0, "degC", (50, 200))
    F, Q = b.input("F", 14.19, "1/h", (5, 100)), b.input("Q", -1113.5, "kJ/h", (-8500, 0))
    T_in, V = b.disturbance("T_in", 104.9, "degC"), b.parameter("V", 10.0, "L")
    k1 = 1.287e12 * ca.exp(-9758.3 / (T + 273.15))
    k3 = 9.043e9 * ca.exp(-8560 / (T + 273.15))
    rho_cp, UA = 0.9342 * 3.01, 4032 * 0.215
    absorbed = 4.2 * k1 * cA - 11 * k1 * cB - 41.85 * k3 * cA**2
    b.ode(cA, F * (5.1 - cA) - k1 * cA - k3 * cA**2)
    b.ode(cB, -F * cB + k1 * cA - k1 * cB)
    b.ode(T, F * (T_in - T) - absorbed / rho_cp + UA * (TK - T) / (rho_cp * V))
    b.ode(TK, (Q + UA * (T - TK)) / 10)
    return b.build()


def williams_otto():
    """Williams and Otto (1960)."""
    b = cr.PlantBuilder("Williams-Otto", time_unit="s")
    xA, xB, xC, xE, xG, xP = (b.state(f"x{species}", 0.1, bounds=(0, 1)) for species in "ABCEGP")
    FB, T = b.input("FB", 4.0, "kg/s", (3, 6)), b.input("T", 80.0, "degC", (70, 100))
    FA, W = b.disturbance("FA", 1.8275, "kg/s"), b.parameter("W", 2105, "kg")
    price = b.parameter("price", 1143.48)
    laws = ((1.660e6, 6666.7), (7.212e8, 8333.3), (2.675e12, 11111))
    k1, k2, k3 = (factor * ca.exp(-energy / (T + 273.15)) for factor, energy in laws)
    r1, r2, r3, F = W * k1 * xA * xB, W * k2 * xB * xC, W * k3 * xC * xP, FA + FB
    b.ode(xA, (FA - F * xA - r1) / W)
    b.ode(xB, (FB - F * xB - r1 - r2) / W)
    b.ode(xC, (-F * xC + 2 * r1 - 2 * r2 - r3) / W)
    b.ode(xE, (-F * xE + 2 * r2) / W)
    b.ode(xG, (-F * xG + 1.5 * r3) / W)
    b.ode(xP, (-F * xP + r2 - 0.5 * r3) / W)
    b.output("profit", F * (price * xP + 25.92 * xE) - 76.23 * FA - 114.34 * FB)
    return b.build()


def chemostat():
    """Haldane growth, with a washed-out state on the bounds."""
    b = cr.PlantBuilder("chemostat", time_unit="h")
    X, S = b.state("X", 1.0, "g/L", (0, None)), b.state("S", 1.0, "g/L", (0, None))
    D, S_in = b.input("D", 0.3, "1/h", (0.01, 1)), b.disturbance("S_in", 4.0, "g/L")
    growth = 0.53 * S / (0.12 + S + 0.4545 * S**2)
    b.ode(X, (growth - D) * X)
    b.ode(S, D * (S_in - S) - growth * X / 0.4)
    b.output("productivity", D * X, "g/(L h)")
    return b.build()


def lag(time_constant=2.0):
    """dx/dt = (u - x)/tau."""
    b = cr.PlantBuilder("lag", time_unit="s")
    x, u, tau = b.state("x", 0.0), b.input("u", 0.0), b.parameter("tau", time_constant, "s")
    b.ode(x, (u - x) / tau)
    return b.build()


def tanks_in_series(count):
    """A second-order reaction in ``count`` equal tanks."""
    b = cr.PlantBuilder("tanks")
    flow, k = b.input("flow", 1.0, bounds=(0.1, 10)), b.parameter("k", 2.0)
    upstream = b.disturbance("c_in", 1.0)
    for number in range(count):
        c = b.state(f"c{number}", 0.5, bounds=(0, 1))
        b.ode(c, count * flow * (upstream - c) - k * c**2)
        upstream = c
    b.output("profit", flow * (0.8 - upstream))
    return b.build()

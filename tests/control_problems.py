"""Small plants whose optimal control is published or has a closed form."""

import casadi as ca

import casadi_reactors as cr


def batch_reactor(algebraic=False, mole=1.0):
    """A → B → C, example 6 of the DYNOPT guide (Cizniar, Fikar and Latifi). ``mole`` changes the unit."""
    b = cr.PlantBuilder("batch")
    A, B = b.state("a", mole, bounds=(0, None)), b.state("b", 0.0, bounds=(0, None))
    T = b.input("T", 340.0, "K", (298, 398))
    rate = 4000 * ca.exp(-2500 / T) * A**2 / mole
    if algebraic:
        unknown = b.algebraic("r", mole, bounds=(0, None))
        b.equation(unknown - rate)
        rate = unknown
    b.ode(A, -rate)
    b.ode(B, rate - 620000 * ca.exp(-5000 / T) * B)
    return b.build()


def double_integrator(x=0.0, v=0.0, bounds=None):
    b = cr.PlantBuilder("mass")
    position, speed = b.state("x", x), b.state("v", v)
    b.ode(position, speed)
    b.ode(speed, b.input("u", 0.0, bounds=bounds))
    return b.build()


def first_order(pole, x=1.0, bounds=None):
    """dx/dt = a x + u + d."""
    b = cr.PlantBuilder("first order")
    state = b.state("x", x)
    b.ode(state, b.parameter("a", pole) * state + b.input("u", 0.0, bounds=bounds) + b.disturbance("d", 0.0))
    return b.build()


def ethanol_fed_batch():
    """Chen and Hwang (1990), with no bounds on the states."""
    b = cr.PlantBuilder("ethanol")
    X, S, P, V = b.state("X", 1.0), b.state("S", 150.0), b.state("P", 0.0), b.state("V", 10.0)
    u = b.input("u", 1.0, bounds=(0, 12))
    growth = 0.408 / (1 + P / 16) * S / (0.22 + S)
    b.ode(X, growth * X - u * X / V)
    b.ode(S, -10 * growth * X + u * (150 - S) / V)
    b.ode(P, S / (0.44 + S) / (1 + P / 71.5) * X - u * P / V)
    b.ode(V, u)
    return b.build()


def protein_fed_batch():
    """Park and Ramirez (1988). Its products start at zero, at a rate of 1e-11."""
    b = cr.PlantBuilder("protein")
    secreted, total = b.state("secreted", 0.0), b.state("total", 0.0)
    X, S, V = b.state("X", 1.0), b.state("S", 5.0), b.state("V", 1.0)
    u = b.input("u", 0.5, bounds=(0, 2))
    growth = 21.87 * S / ((S + 0.4) * (S + 62.5))
    b.ode(secreted, 4.75 * growth / (0.12 + growth) * (total - secreted) - u * secreted / V)
    b.ode(total, S * ca.exp(-5 * S) / (0.1 + S) * X - u * total / V)
    b.ode(X, growth * X - u * X / V)
    b.ode(S, -7.3 * growth * X + u * (20 - S) / V)
    b.ode(V, u)
    return b.build()


def penicillin_fed_batch():
    """Lim and others (1986): stiff, and singular for most of the time."""
    b = cr.PlantBuilder("penicillin")
    X, P = b.state("X", 1.5, bounds=(0, 40)), b.state("P", 0.0, bounds=(0, None))
    S, V = b.state("S", 0.0, bounds=(0, 25)), b.state("V", 7.0, bounds=(0, 10))
    u = b.input("u", 0.0, bounds=(0, 50))
    growth, production = 0.11 * S / (0.006 * X + S), 0.0055 * S / (0.0001 + S * (1 + 10 * S))
    upkeep = X * 0.029 * S / (0.0001 + S)
    b.ode(X, growth * X - u * X / 500 / V)
    b.ode(P, production * X - 0.01 * P - u * P / 500 / V)
    b.ode(S, -growth * X / 0.47 - production * X / 1.2 - upkeep + u / V * (1 - S / 500))
    b.ode(V, u / 500)
    return b.build()


def catalyst_mixing():
    """Gunn and Thomas (1965): bang, singular, bang."""
    b = cr.PlantBuilder("catalyst mixing")
    x1, x2, u = b.state("x1", 1.0), b.state("x2", 0.0), b.input("u", 0.0, bounds=(0, 1))
    b.ode(x1, u * (10 * x2 - x1))
    b.ode(x2, u * (x1 - 10 * x2) - (1 - u) * x2)
    return b.build()


def fast_intermediate(speed=1e6):
    """A → B → C with a first step of rate u, where B lives for 1/``speed`` and C decays at u²/2."""
    b = cr.PlantBuilder("stiff")
    A, B, C = (b.state(name, start, bounds=(0, 1)) for name, start in (("A", 1.0), ("B", 0.0), ("C", 0.0)))
    u = b.input("u", 1.0, bounds=(0, 5))
    b.ode(A, -(u + u**2 / 2) * A)
    b.ode(B, u * A - speed * B)
    b.ode(C, speed * B)
    return b.build()


def state_feedback(plant, gains, moved="u"):
    """The loop with u = -Σ k_x x, whose gains are named as ``law.k_x``."""
    b = cr.PlantBuilder("law")
    b.output(moved, -sum(b.parameter(f"law.k_{name}", k) * b.reading(name, 0.0) for name, k in gains.items()))
    return cr.connect(plant, b.build())


def filtered_lag():
    """A lag, and a filter of rate ``w`` on its reading."""
    b = cr.PlantBuilder("filter")
    estimate = b.state("x_hat", 0.0, scale=1.0)
    b.ode(estimate, b.parameter("w", 1.0) * (b.reading("x", 0.0) - estimate))
    return cr.connect(first_order(-1), b.build())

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

"""The steady temperatures of the polymer reactors, by a scan over one conversion.

The balances are written here a second time, in NumPy and for steady states with pure feeds only. A conversion
fixes the rates, the heat balance then fixes the temperature, and a steady state is where the kinetics agree.
"""

from types import SimpleNamespace

import numpy as np

CONVERSIONS = 1 / (1 + np.exp(-np.linspace(-14, 9, 2300)))


def bisect(function, low, high):
    """Where the rising ``function`` passes through zero, entry by entry."""
    for _ in range(50):
        middle = (low + high) / 2
        above = function(middle) > 0
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    return middle


def steady_temperatures(plant):
    values = SimpleNamespace(**dict(zip(plant.variables, plant.vector, strict=False)))
    balances = {"copolymer": _copolymer, "bulk_mma": _bulk, "solution_mma": _solution}[plant.name]

    def at(conversion):
        cooling_excess, rate_excess = balances(values, conversion)
        T = bisect(cooling_excess, np.full_like(conversion, 275), np.full_like(conversion, 500))
        return T, cooling_excess(T), rate_excess(T)

    excess = at(CONVERSIONS)[2]
    crossings = np.flatnonzero(excess[:-1] * excess[1:] < 0)
    sign = np.sign(excess[crossings + 1])
    T, imbalance, _ = at(bisect(lambda x: sign * at(x)[2], *CONVERSIONS[[crossings, crossings + 1]]))
    return np.sort(T[np.abs(imbalance) < 1e-6])  # a jump of the heat-transfer law is no steady state


def _mobility(v, phi, T):
    return np.exp(-2.3 * phi / (v.a_A + v.c_A * (1 - T / v.T_g) ** 2 + v.B * phi))


def _growth(v, T, initiator, E):
    """kp times the concentration of radicals."""
    R = 2 * v.f * np.exp(v.a_d - v.b_d / T) * initiator
    half = R * np.exp(-v.a_tht - v.b_tht * initiator + v.d_tht / T) * E / 2
    radicals = half + np.sqrt(half**2 + R / np.exp(v.a_t - v.b_t / T))
    return radicals / (np.exp(v.b_p / T - v.a_p) + np.exp(v.b_thp / T - v.a_thp) * E * radicals)


def _conductance(v, phi, T, T_wall, rho, cp):
    mu = v.a_mu * (T - 273.15) ** -v.b_mu * _mobility(v, phi, T) ** v.c_mu
    wall = (_mobility(v, phi, T) / _mobility(v, phi, T_wall)) ** v.c_mu
    nusselt = 0.74 * (v.L**2 * v.N * rho / mu) ** (2 / 3) * (cp * mu / v.k_th) ** (1 / 3) * wall**0.14
    return v.k_th / v.D * nusselt * (4 * v.V / v.D + np.pi * v.D**2 / 4)


def _bulk(v, x):
    eps, M0 = 1 - v.rho_m / v.rho_p, v.rho_m / v.MW
    q, r = v.q_e * (1 - eps * x), x * v.q_e / v.V
    m = (1 - x) * v.q_e / q

    def cooling_excess(T):
        UA = _conductance(v, m, T, v.T_c, v.rho_p * (1 - eps * m), v.cp)
        return (UA * (T - v.T_c) + v.q_e * v.rho_m * v.cp * (T - v.T_e)) / (v.dH * M0 * r * v.V) - 1

    def rate_excess(T):
        kd = np.exp(v.a_d - v.b_d / T)
        I = v.W_I / (kd * v.V + q)
        return (2 * v.f * kd * I / M0 + m * _growth(v, T, I, _mobility(v, m, T))) / r - 1

    return cooling_excess, rate_excess


def _solution(v, x):
    r = x * v.rho_m * v.q_m
    q = v.q_m + v.q_s - (1 / v.rho_m - 1 / v.rho_p) * r
    m, s, P = (flow * v.V / q for flow in (v.rho_m * v.q_m - r, v.rho_s * v.q_s, r))
    mass, liquid = m + s + P, 1 - P / (v.rho_p * v.V)

    def cooling_excess(T):
        H = v.dH * r + (v.rho_m * v.q_m * v.c_m + v.rho_s * v.q_s * v.c_s) * (v.T_e - T)
        T_j = v.T_je + H / (v.rho_j * v.c_j * v.q_j)
        wall = np.clip(T_j, 275, 500)
        UA = _conductance(v, liquid, T, wall, mass / v.V, (v.c_m * (m + P) + v.c_s * s) / mass)
        return T - T_j - H / UA

    def rate_excess(T):
        kd = np.exp(v.a_d - v.b_d / T)
        I = v.w_i / (kd + q / v.V)
        growth = _growth(v, T, 1000 * I / (v.W_i * v.V), _mobility(v, m / (v.rho_m * v.V) + v.phi_0, T))
        return (growth * m + v.W_m * 2 * v.f * kd * I / v.W_i) / r - 1

    return cooling_excess, rate_excess


def _copolymer(v, x2):
    q1, q2, q_s = v.alpha * v.q1, v.alpha * v.q2, v.alpha * v.q_s
    n1, n2, n_s = q1 * v.rho_1 / v.MW_1, q2 * v.rho_2 / v.MW_2, q_s * v.rho_s / v.MW_s

    def mayo_lewis(x1):
        M1, M2 = n1 * (1 - x1), n2 * (1 - x2)
        return n1 * x1 / (n2 * x2) - M1 * (v.r1 * M1 + M2) / (M2 * (v.r2 * M2 + M1))

    x1 = bisect(mayo_lewis, np.zeros_like(x2), np.ones_like(x2))
    liquid_flow = q1 * (1 - x1) + q2 * (1 - x2) + q_s
    q = liquid_flow + q1 * x1 * v.rho_1 / v.rho_p1 + q2 * x2 * v.rho_2 / v.rho_p2
    flows = np.array([q1 * v.rho_1, q2 * v.rho_2, q_s * v.rho_s])
    capacities = flows * [v.Cp_1, v.Cp_2, v.Cp_s]

    def viscosity(T):
        phi = liquid_flow / q
        free = v.AA + v.CA * (1 - T / v.Tg) ** 2 + v.B * phi
        return v.Av * (T - 273.15) ** -v.Bv * np.exp(-2.3 * v.Cv * phi / free)

    def cooling_excess(T):
        mu = viscosity(T)
        Re, Pr = v.D_a**2 * v.N * flows.sum() / q / mu, capacities.sum() / flows.sum() * mu / v.k
        wall = (mu / viscosity(getattr(v, "T_w", v.T_c))) ** 0.14
        U = v.k / v.D_t * np.where(Re >= 400, 0.74, 0.54) * Re ** (2 / 3) * Pr ** (1 / 3) * wall
        to_jacket = 60 * U * (4 * v.V / v.D_t + np.pi * v.D_t**2 / 4) * (T - v.T_c)
        to_feeds = capacities.sum() * T - capacities @ [v.T1_e, v.T2_e, v.Ts_e]
        return (to_jacket + to_feeds) / (v.dH_1 * n1 * x1 + v.dH_2 * n2 * x2) - 1

    def rate_excess(T):
        M1, M2, x_t = n1 * (1 - x1) / q, n2 * (1 - x2) / q, (n1 * x1 + n2 * x2) / (n1 + n2 + n_s)
        kd = 60 * v.kd0 * np.exp(-v.Ed / (v.R * T))
        kp11, kp22 = (60 * k * np.exp(-v.Ep / (v.R * T)) for k in (v.kp110, v.kp220))
        kt11 = 60 * v.kt110 * np.exp(-v.Et / (v.R * T) - (v.b11 + v.b12 * T) * x_t)
        kt22 = 60 * v.kt220 * np.exp(-v.Et / (v.R * T) - (v.b21 + v.b22 * T) * x_t)
        ratio = kp11 / v.r1 * M2 / (kp22 / v.r2 * M1)  # of the second kind of radical to the first
        first = np.sqrt(2 * v.f * kd * v.W_i / (kd * v.V + q)) / (np.sqrt(kt11) + ratio * np.sqrt(kt22))
        return v.V * M2 * first * (kp11 / v.r1 + kp22 * ratio) / (n2 * x2) - 1

    return cooling_excess, rate_excess

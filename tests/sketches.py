"""Plants of a line or two, whose bifurcations are known in closed form."""

import casadi_reactors as cr


def sketch(equations, states, algebraic=None, **inputs):
    """``equations`` takes the variables by name, and returns the rates and then the algebraic residuals.

    ``states`` and ``algebraic`` map names to bounds. Every variable starts at 0.5; the default input is p.
    """
    b = cr.PlantBuilder("sketch")
    x = {name: b.state(name, 0.5, bounds=bounds) for name, bounds in states.items()}
    z = {name: b.algebraic(name, 0.5, bounds=bounds) for name, bounds in (algebraic or {}).items()}
    p = {name: b.input(name, value) for name, value in (inputs or {"p": 0.0}).items()}
    results = equations(**x, **z, **p)
    results = results if isinstance(results, tuple) else (results,)
    for state, rate in zip(x.values(), results, strict=False):
        b.ode(state, rate)
    for residual in results[len(x) :]:
        b.equation(residual)
    return b.build()


def values(points, name="p"):
    return [point[name] for point in points]

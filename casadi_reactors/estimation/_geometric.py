"""The geometric observer: the model, corrected through the inverse of its observability map."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..analysis.linearization import eigenvalues_of, reduced_slopes
from ..analysis.observability.output_map import (
    estimation_model,
    is_linear,
    typical_rate,
)
from ..data.units import Quantity
from ..errors import InputError, warn
from ..interrupts import interruptible
from ..model.blocks import DEFAULT_DAMPING
from ..model.plant import Plant, Point
from ._chains import Chain
from ._indices import read_indices, regular_map
from ._observer import Design, Observer, build_observer
from ._settings import Setting, chosen, positive, rate_unit

_SPEED_UP = 6.0
_TIME_CONSTANTS_TO_SETTLE = 4.0


@interruptible
def geometric(
    plant: Plant | Point,
    indices: Mapping[str, int] | None = None,
    rate: Setting = None,
    damping: Setting = None,
    integral: bool | Sequence[str] = False,
    *,
    measured: Sequence[str] = (),
    estimate: Sequence[str] = (),
    settling: Setting = None,
    lab: Sequence[str] = (),
    deadbeat: bool | Sequence[str] = False,
    spread: bool = True,
    rewind: bool = True,
    filters: Mapping[str, Quantity] | None = None,
    unmeasured: Sequence[str] = (),
    exact: bool | None = None,
) -> Observer:
    """An observer for any ODE or DAE plant, as a block for `connect`, `replay` or `live`.

    Each output y = h(x) of index κ heads a chain φ = (h, L_f h, ..., L_f^(κ-1) h), and

        dx̂/dt = f(x̂, u) + (dφ/dx)⁻¹ (c_1, ..., c_κ) (y - h(x̂)),

    where the c_i are the coefficients of the error polynomial (Hernández Escoto, 1998). As many states are
    corrected as the indices add up to. The others are chosen for you and follow the model, which must be
    stable for them. The correction fades out where dφ/dx turns singular.

    The block starts at the plant's values and reads its inputs and disturbances. Estimates are named
    ``c_hat``, gains ``observer.rate_T`` and ``observer.damping_T``, and model parameters ``observer.k0``.

    Example:
        >>> observer = geometric(plant.replace(c=0.3), indices={"T": 2}, rate={"T": 5.0})
        >>> simulate(connect(plant, observer), times)["c_hat"]

    Args:
        plant: The model, or a steady state of it. Its values are the first estimate.
        indices: For each measured variable, how many states it is to determine. See `observability`.
        rate: ω, for all outputs or by name. The default is six times the plant's typical rate, over κ.
        damping: ζ, for all outputs or by name; 0.71 by default.
        integral: Whether all outputs, or which, get an integral state that removes their offset.
        measured: In place of ``indices``: the outputs, which get the lowest indices that will do.
        estimate: Parameters or disturbances to follow as extra states. The indices must count them.
        settling: In place of ``rate``: the time in which the error dies out, 4/(ζω), or 4/ω at order 1.
        lab: The outputs in ``indices`` that come from laboratory samples. `replay` finds them by itself.
        deadbeat: Whether all laboratory outputs, or which, are corrected in the fewest possible samples.
        spread: Whether the integral state of an output in ``lab`` acts between samples, or only at them.
        rewind: Whether a sample corrects the estimate where it was drawn, and the observer runs again from
            there. Otherwise the estimate jumps at the report, as published; that rings if the plant is quick.
        filters: Inputs to smooth, with the rate of each filter. It also gives any derivatives that φ needs.
        unmeasured: Inputs or disturbances that are not read, and stay at the model's values.
        exact: Whether the gains allow for the model's own dynamics, as in Ackermann's formula. Without that
            the poles are only near the assigned ones, and ω must exceed the plant's rates. By default it is
            done if the indices take in all that is observable, and the plant is linear or no rate is given.
    """
    model = estimation_model(plant, estimate)
    indices = read_indices(model, indices, measured)
    seen = regular_map(model, indices)
    corrected = seen.corrected_states(seen.matrix(indices))
    for name in chosen(estimate, seen.states, "state") - {seen.states[state] for state in corrected}:
        raise InputError(f"The indices {indices} do not reach {name}. Raise one, or estimate less.")

    names = list(indices)
    summed, sampled, quickest = (chosen(option, names, "output") for option in (integral, lab, deadbeat))
    dampings = dict.fromkeys(names, DEFAULT_DAMPING) | positive(damping, names, "damping")
    decays = {name: dampings[name] if indices[name] > 1 or name in summed else 1.0 for name in names}
    rates = _read_rates(model, rate, settling, decays)
    chains = {
        name: Chain(
            index,
            rates.get(name) or _SPEED_UP / index * typical_rate(model, "higher"),
            dampings[name],
            integral=name in summed,
            online=name not in sampled,
            deadbeat=name in quickest,
            spread=spread or name not in sampled,
        )
        for name, index in indices.items()
    }

    driving = model.names("input", "disturbance", "reading")
    read = [name for name in driving if name not in chosen(unmeasured, driving, "input or disturbance")]
    smoothing = positive(filters, read, "filter", rate_unit(model))
    if exact is None:
        complete = sum(indices.values()) == len(seen.observable_directions()[0])
        exact = complete and (not rates or is_linear(model, names))
    design = Design(model, chains, corrected, seen.gradients(indices), read, smoothing, exact, rewind)
    observer = build_observer(design)
    if seen.frozen and seen.plant is model and not sampled:
        _warn_if_unstable(observer)
    return observer


def _read_rates(
    model: Plant, rate: Setting, settling: Setting, decays: Mapping[str, float]
) -> dict[str, float]:
    """Those that were given, in either form. ``decays`` is each error's rate of decay over its ω."""
    rates = positive(rate, list(decays), "rate", rate_unit(model))
    for name, time in positive(settling, list(decays), "settling time", model.time_unit).items():
        if name in rates:
            raise InputError(f"Give a rate or a settling time for {name}, not both.")
        rates[name] = _TIME_CONSTANTS_TO_SETTLE / (decays[name] * time)
    return rates


def _warn_if_unstable(observer: Observer) -> None:
    eigenvalues = eigenvalues_of(reduced_slopes(observer, observer.names("state"))[0])
    if eigenvalues[0].real > 1e-6 * np.abs(eigenvalues).max():
        warn(
            f"The observer's error grows at the plant's values, at the rate {eigenvalues[0].real:.3g}. "
            "Raise the rates, set exact=True, or choose indices that observability() lists as stable."
        )

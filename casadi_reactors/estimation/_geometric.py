"""The geometric observer: the model, corrected through the inverse of its observability map."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace

from ..analysis.observability.model import (
    estimation_model,
    is_linear,
    measurable,
    typical_rate,
    uncertain_states,
)
from ..analysis.observability.output_map import (
    SINGULAR,
    ObservabilityMap,
    feasible_indices,
    lowest_indices,
    lowest_stable,
    maps_around,
)
from ..analysis.spectrum import Spectrum
from ..arguments.settings import Choice, Selection, Setting, positive_by_name, selected
from ..data.units import Quantity
from ..errors import InputError, listing, warn
from ..model.blocks import DEFAULT_DAMPING
from ..model.plant import Plant, PlantLike, plant_of
from ..verbs import Count, Names, verb
from ._method import driving_names
from ._observer import Chain, Observer, ObserverDesign, build_observer

_SPEED_UP = 6.0  # over the plant's typical rate: within the three to ten times that practice advises
_TIME_CONSTANTS_TO_SETTLE = 4.0  # to within 2 %


@dataclass(frozen=True)
class Laboratory:
    """How samples correct a `geometric` observer, as its argument ``lab``.

    The error of a sampled output gets the poles exp(s·Δ), for the roots s of its polynomial and the time Δ
    since the last sample.

    Args:
        outputs: The outputs in ``indices`` that come from samples. `replay` finds them by itself; `live`
            cannot.
        deadbeat: Whether they are corrected in the fewest possible samples, whatever their rate.
        spread: Whether their integral states act between samples, or only at them.
        rewind: Whether a sample corrects the estimate where it was drawn, and the observer runs again from
            there. Otherwise the estimate jumps at the report, as published; that rings if the plant is quick.

    Examples:
        This observer knows ``c`` only from samples, and corrects it fully at each.

        >>> b = cr.PlantBuilder("mixer")
        >>> c, c_in = b.state("c", 0.0), b.input("c_in", 0.0)
        >>> b.ode(c, c_in - c)
        >>> mixer = b.build()
        >>> lab = cr.estimation.Laboratory(["c"], deadbeat=True)
        >>> observer = cr.estimation.geometric(mixer, indices={"c": 1}, rate=1, lab=lab)
    """

    outputs: Sequence[str] = ()
    _: KW_ONLY
    deadbeat: bool = False
    spread: bool = True
    rewind: bool = True

    def __post_init__(self) -> None:
        if not self.spread and not self.outputs:
            raise InputError("With spread=False, name the outputs that come from the laboratory.")


@verb
def geometric(
    plant: PlantLike,
    indices: Mapping[str, Count] | None = None,
    rate: Setting | None = None,
    damping: Setting | None = None,
    integral: Selection = False,
    *,
    measured: Names = (),
    estimate: Choice = (),
    settling: Setting | None = None,
    lab: Names | Laboratory = (),
    filters: Mapping[str, Quantity] | None = None,
    unmeasured: Selection = (),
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

    Args:
        plant: The model, or a steady state of it. Its values are the first estimate.
        indices: For each measured variable, how many states it is to determine. See `observability`.
        rate: ω, for all outputs or by name. The default is six times the plant's typical rate, over κ.
            It rises with the plant's rate once that has grown tenfold, as after a cold start.
        damping: ζ, for all outputs or by name; 0.71 by default.
        integral: Whether all outputs, or which, get an integral state that removes their offset.
        measured: In place of ``indices``: the outputs, which get the lowest indices that will do.
        estimate: Parameters or disturbances to follow as extra states. The indices must count them.
        settling: In place of ``rate``: the time in which the error dies out, 4/(ζω), or 4/ω at order 1.
        lab: The outputs in ``indices`` that come from samples, or a `Laboratory` that says how those act.
        filters: Inputs to smooth, with the rate of each filter. It also gives any derivatives that φ needs.
        unmeasured: Inputs or disturbances that are not read, and stay at the model's values.
        exact: Whether the gains allow for the model's own dynamics, as in Ackermann's formula. Without that
            the poles are only near the assigned ones, and ω must exceed the plant's rates. By default it is
            done if the indices take in all that is observable, and the plant is linear or no rate is given.

    Returns:
        The observer, as a `Plant` whose estimates end in ``_hat``.

    Examples:
        The first estimate is wrong by 1, and that error decays as exp(-ωt).

        >>> b = cr.PlantBuilder("mixer")
        >>> c, c_in = b.state("c", 0.0), b.input("c_in", 0.0)
        >>> b.ode(c, c_in - c)
        >>> mixer = b.build()
        >>> observer = cr.estimation.geometric(mixer.replace(c=1), indices={"c": 1}, rate=3)
        >>> run = cr.simulate(cr.connect(mixer, observer), [0, 1])
        >>> print(f"{run['c_hat'].iloc[-1]:.3f}")
        0.050
    """
    model = estimation_model(plant, estimate)
    indices = read_indices(model, indices, measured)
    seen = regular_map(model, indices)
    corrected = seen.corrected_states(seen.matrix(indices))
    for name in set(seen.states) - {
        *plant_of(plant).names("state"),
        *(seen.states[state] for state in corrected),
    }:
        raise InputError(f"The indices {indices} do not reach {name}. Raise one, or estimate less.")

    lab = lab if isinstance(lab, Laboratory) else Laboratory(lab)
    rates = positive_by_name(rate, list(indices), "rate", model.rate_unit)
    times = positive_by_name(settling, list(indices), "settling time", model.time_unit)
    chains = _chains(model, indices, damping, integral, lab)
    chains = {name: _tuned(chain, name, rates, times) for name, chain in chains.items()}

    driving = driving_names(model)
    unread = selected(unmeasured, driving, "input or disturbance")
    read = [name for name in driving if name not in unread]
    smoothing = positive_by_name(filters, read, "filter", model.rate_unit)
    if exact is None:
        complete = sum(indices.values()) == len(seen.observable_directions()[0])
        exact = complete and (not (rates or times) or is_linear(model, list(indices)))
    positions = [seen.positions[state] for state in corrected]
    reference = seen.gradients(indices)[:, corrected]
    design = ObserverDesign(model, chains, positions, reference, read, smoothing, exact, lab.rewind)
    observer = build_observer(design)
    if seen.as_linear and seen.plant is model and not lab.outputs:
        _warn_if_unstable(observer)
    return observer


def _chains(
    model: Plant, indices: Mapping[str, int], damping: Setting | None, integral: Selection, lab: Laboratory
) -> dict[str, Chain]:
    """One for each output, at the default rate."""
    names, rate = list(indices), _SPEED_UP * typical_rate(model, "higher")
    dampings = positive_by_name(damping, names, "damping")
    summed, sampled = selected(integral, names, "output"), selected(lab.outputs, names, "output")
    return {
        name: Chain(
            index,
            rate / index,
            dampings.get(name, DEFAULT_DAMPING),
            integral=name in summed,
            online=name not in sampled,
            deadbeat=lab.deadbeat,
            spread=lab.spread or name not in sampled,
            speed_up=_SPEED_UP / index,
        )
        for name, index in indices.items()
    }


def _tuned(chain: Chain, name: str, rates: Mapping[str, float], times: Mapping[str, float]) -> Chain:
    """``chain`` with the rate or the settling time that was given for its output, if any."""
    if name not in times:
        return replace(chain, rate=rates[name], speed_up=0.0) if name in rates else chain
    if name in rates:
        raise InputError(f"Give a rate or a settling time for {name}, not both.")
    decay = chain.damping if chain.order > 1 else 1.0  # as a share of the rate
    return replace(chain, rate=_TIME_CONSTANTS_TO_SETTLE / (decay * times[name]), speed_up=0.0)


def _warn_if_unstable(observer: Observer) -> None:
    if (spectrum := Spectrum.at(observer)).unstable:
        warn(
            f"The observer's error grows at the plant's values, at the rate {spectrum.growth:.3g}. "
            "Raise the rates, set exact=True, or choose indices that observability() lists as stable."
        )


def read_indices(model: Plant, indices: Mapping[str, int] | None, measured: Sequence[str]) -> dict[str, int]:
    if indices is None:
        return _fewest_indices(model, measurable(model, measured))
    if measured:
        raise InputError("Give either indices, as in {'T': 2}, or the names in measured=[...].")
    measurable(model, list(indices))
    if sum(indices.values()) > len(states := uncertain_states(model)):
        raise InputError(
            f"The indices add up to {sum(indices.values())}, but only {listing(states)} can be "
            "observed. Lower them, or add parameters with estimate=[...]."
        )
    return dict(indices)


def _fewest_indices(model: Plant, measured: list[str]) -> dict[str, int]:
    """Each derivative amplifies noise, so no more are taken than a stable observer needs."""
    if indices := lowest_stable(ObservabilityMap(model, measured)):
        return indices
    richest = max(maps_around(model, measured), key=lambda seen: len(seen.observable_directions()[0]))
    if indices := lowest_indices(feasible_indices(richest), measured):
        return indices
    raise InputError(f"One of {listing(measured)} adds nothing to the others. Leave it out, or use ekf.")


def regular_map(model: Plant, indices: Mapping[str, int]) -> ObservabilityMap:
    """The map at the model's values or, if only those are singular, beside them."""
    for seen in maps_around(model, list(indices)):
        if seen.smallest_singular_value(indices) > SINGULAR:
            return seen
    basis, counts = seen.observable_directions()
    feasible = {name: count for name, count in counts.items() if count}
    raise InputError(
        f"The indices {dict(indices)} are not observable: the measurements determine {len(basis)} of the "
        f"{len(seen.states)} states. "
        + (f"The indices {feasible} work; observability() lists others." if feasible else "Measure more.")
    )

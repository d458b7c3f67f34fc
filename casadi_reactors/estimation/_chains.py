"""A measured output and its derivatives as a chain of integrators, and the gains that place its poles."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ..arrays import Array
from ..model.blocks import error_polynomial


@dataclass(frozen=True)
class Chain:
    """One output and ``index`` - 1 of its derivatives, with the tuning of their error.

    Attributes:
        online: Whether it is read continuously, and not from laboratory samples.
        spread: Whether its integral state acts all the time, and not only when a sample is reported.
    """

    index: int
    rate: float
    damping: float
    integral: bool = False
    online: bool = True
    deadbeat: bool = False
    spread: bool = True

    @property
    def order(self) -> int:
        return self.index + self.integral


def positions(chains: Mapping[str, Chain]) -> dict[str, range]:
    """Where each chain stands among the coordinates of all."""
    ends = np.cumsum([chain.index for chain in chains.values()]).tolist()
    return {name: range(end - chains[name].index, end) for name, end in zip(chains, ends, strict=True)}


def continuous_gain(
    chains: Mapping[str, Chain], name: str, coefficients: Sequence[Any], coupling: ca.SX
) -> ca.SX:
    """What a unit error in the output ``name`` adds to the rates of the coordinates of all chains.

    A row of ``coupling`` is the slope of one chain's last rate with respect to those coordinates. Where it is
    zero the gain is just the ``coefficients``. Otherwise this is Ackermann's formula by Horner's rule, in
    which a chain joins only at the powers below its own length: that leaves the error dynamics triangular.
    """
    places = positions(chains)
    gain = ca.SX.zeros(coupling.shape[1])
    gain[places[name][-1]] = 1.0
    for power, coefficient in zip(reversed(range(chains[name].index)), coefficients, strict=False):
        fed_back = coupling @ gain
        shifted = []
        for row, (other, place) in enumerate(places.items()):
            last = fed_back[row] if len(place) > power else ca.SX(0.0)
            shifted += [*(gain[i] for i in place[1:]), last + coefficient if other == name else last]
        gain = ca.vertcat(*shifted)
    return gain


def transition(order: int, elapsed: float) -> Array:
    """exp(Γt), which carries a chain of integrators over the time ``elapsed``, forwards or back."""
    terms = [elapsed**power / math.factorial(power) * np.eye(order, k=power) for power in range(order)]
    return np.asarray(sum(terms))


def sampled_gain(chain: Chain, interval: float) -> Array:
    """The correction for a unit error in a sample, as of the time when that was drawn.

    With samples ``interval`` apart, the error has the poles exp(s·interval) for the roots s of the chain's
    polynomial; deadbeat ones are zero. Ackermann's formula, with the interval as the unit of time.
    """
    order = chain.order
    roots = np.roots([1.0, *error_polynomial(order, chain.rate * interval, chain.damping)])
    step = transition(order, 1.0)
    polynomial = np.zeros((order, order))
    for coefficient in np.poly(np.zeros(order) if chain.deadbeat else np.exp(roots)).real:
        polynomial = polynomial @ step + coefficient * np.eye(order)
    seen = np.array([transition(order, count)[0] for count in range(1, order + 1)])
    return np.asarray(polynomial @ np.linalg.inv(seen)[:, -1] / interval ** np.arange(order))

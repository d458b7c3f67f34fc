"""What every controller here declares: set points, gains, integrators and the inputs that it moves."""

from collections.abc import Mapping

import casadi as ca
import numpy as np

from ..analysis.structure.chains import Chains
from ..data.units import Quantity, to_number
from ..errors import InputError, listing, unknown_name
from ..model.blocks import DEFAULT_DAMPING, ModelCopy, error_polynomial
from ..model.builder import PlantBuilder
from ..model.connection import SET_POINT

Gains = Quantity | Mapping[str, Quantity]
"""One value for all outputs, or a value for each. The name of another output shares that output's gain."""


class Law:
    """A controller under construction. Its own variables are called ``prefix.something``."""

    def __init__(
        self,
        kind: str,
        prefix: str,
        chains: Chains,
        setpoints: Mapping[str, float],
        readings: Mapping[str, str],
    ) -> None:
        self.plant, self.prefix, self.outputs = chains.plant, prefix, chains.outputs
        self.builder = PlantBuilder(kind, self.plant.time_unit)
        self.model = ModelCopy(self.builder, self.plant, prefix, readings)
        self.values: dict[str, float] = {}
        self.setpoints: dict[str, ca.SX] = {}
        self._gains: dict[str, ca.SX] = {}
        self._sizes: dict[str, float] = {}
        for name, value in setpoints.items():
            v = self.plant.variable(name)
            self._sizes[name] = size = max(v.scale, abs(value))
            self.setpoints[name] = self.builder.input(
                name + SET_POINT, value, v.unit, (v.lower, v.upper), size, f"set point of {name}"
            )

    def rate(self, output: str, given: Gains, kind: str = "rate") -> ca.SX:
        return self._gain(kind, output, given, f"1/{self.plant.time_unit}" if self.plant.time_unit else "")

    def polynomial(self, output: str, order: int, rate: Gains, damping: Gains | None) -> list[ca.SX]:
        """1, c_1 ... c_n of the error polynomial. Only the gains that it uses are declared."""
        if damping is None or isinstance(damping, Mapping):
            damping = dict.fromkeys(self.outputs, DEFAULT_DAMPING) | dict(damping or {})
        omega = self.rate(output, rate) if order else 0
        zeta = self._gain("damping", output, damping, "") if order > 1 else 0
        return [ca.SX(1), *error_polynomial(order, omega, zeta)]

    def integral(self, output: str, rate: Gains) -> ca.SX:
        """The state that integrates the error of ``output``."""
        unit, time_unit = self.plant.unit_of(output), self.plant.time_unit
        unit = f"({unit}) {time_unit}" if unit not in ("", "-") and time_unit else ""
        scale = self._sizes[output] / self.values[self.rate(output, rate).name()]
        name = f"{self.prefix}.integral_{output}"
        return self.builder.state(name, 0.0, unit, None, scale, f"integral of the error in {output}")

    def command(self, name: str, value: ca.SX) -> None:
        """Send ``value`` to the plant's input ``name``. Whatever wires it clips it to these bounds."""
        v = self.plant.variable(name)
        self.builder.output(name, value, v.unit, (v.lower, v.upper), v.scale, v.description)

    def _gain(self, kind: str, output: str, given: Gains, unit: str) -> ca.SX:
        by_output = given if isinstance(given, Mapping) else dict.fromkeys(self.outputs, given)
        for stranger in by_output.keys() - set(self.outputs):
            raise unknown_name(stranger, self.outputs, "controlled output")
        if isinstance(shared := by_output.get(output), str) and shared in self.outputs:
            output = shared
        if output not in by_output:
            raise InputError(f"Give a {kind} for {output} too; there is one for {listing(by_output)}.")
        name = f"{self.prefix}.{kind}_{output}"
        if name not in self._gains:
            self.values[name] = number = to_number(by_output[output], unit, f"the {kind} of {output}")
            if not 0 < number < np.inf:
                raise InputError(f"The {kind} of {output} must be positive, not {number:g}.")
            self._gains[name] = self.builder.parameter(name, number, unit)
        return self._gains[name]

"""What every controller here declares: set points, gains, integrators and the inputs that it moves."""

from collections.abc import Mapping

import casadi as ca

from ..analysis.structure.chains import Chains
from ..errors import InputError, listing
from ..model.blocks import DEFAULT_DAMPING, ModelCopy, error_polynomial
from ..model.builder import PlantBuilder
from ..model.connection import SET_POINT
from ..model.settings import Setting, by_name, positive


class Law:
    """A controller under construction. Its own variables are called ``prefix.something``."""

    def __init__(
        self,
        kind: str,
        prefix: str,
        chains: Chains,
        setpoints: Mapping[str, float],
        readings: Mapping[str, str],
        rate: Setting,
        damping: Setting | None = None,
    ) -> None:
        self.plant, self.prefix, self.outputs = chains.plant, prefix, chains.outputs
        self.builder = PlantBuilder(kind, self.plant.time_unit)
        self.model = ModelCopy(self.builder, self.plant, prefix, readings)
        self.rate = Gain(self, "rate", rate, self.plant.rate_unit)
        self.damping = Gain(self, "damping", damping, defaults=dict.fromkeys(self.outputs, DEFAULT_DAMPING))
        self.setpoints: dict[str, ca.SX] = {}
        self._sizes: dict[str, float] = {}
        for name, value in setpoints.items():
            v = self.plant.variable(name)
            self._sizes[name] = size = max(v.scale, abs(value))
            self.setpoints[name] = self.builder.input(
                name + SET_POINT, value, v.unit, (v.lower, v.upper), size, f"set point of {name}"
            )

    def polynomial(self, output: str, order: int) -> list[ca.SX]:
        """1, c_1 ... c_n of the error polynomial. Only the gains that it uses are declared."""
        omega = self.rate[output] if order else 0
        zeta = self.damping[output] if order > 1 else 0
        return [ca.SX(1), *error_polynomial(order, omega, zeta)]

    def integral(self, output: str) -> ca.SX:
        """The state that integrates the error of ``output``."""
        unit, time_unit = self.plant.unit_of(output), self.plant.time_unit
        unit = f"({unit}) {time_unit}" if unit not in ("", "-") and time_unit else ""
        scale = self._sizes[output] / self.rate.value(output)
        name = f"{self.prefix}.integral_{output}"
        return self.builder.state(name, 0.0, unit, None, scale, f"integral of the error in {output}")

    def command(self, name: str, value: ca.SX) -> None:
        """Send ``value`` to the plant's input ``name``. Whatever wires it clips it to these bounds."""
        v = self.plant.variable(name)
        self.builder.output(name, value, v.unit, (v.lower, v.upper), v.scale, v.description)


class Gain:
    """One ``kind`` of gain. ``gain["T"]`` is the law's parameter for that output, declared when first used.

    An output that is given the name of another, in place of a number, shares that output's parameter.
    """

    def __init__(
        self,
        law: Law,
        kind: str,
        given: Setting | None,
        unit: str = "",
        defaults: Mapping[str, float] | None = None,
    ) -> None:
        self._law, self._kind, self._unit = law, kind, unit
        self._given = {**(defaults or {}), **by_name(given, law.outputs, "controlled output")}
        self._parameters: dict[str, ca.SX] = {}

    def __getitem__(self, output: str) -> ca.SX:
        name = f"{self._law.prefix}.{self._kind}_{self._owner(output)}"
        if name not in self._parameters:
            self._parameters[name] = self._law.builder.parameter(name, self.value(output), self._unit)
        return self._parameters[name]

    def value(self, output: str) -> float:
        owner = self._owner(output)
        return positive(self._given[owner], self._unit, f"{self._kind} of {owner}")

    def _owner(self, output: str) -> str:
        given = self._given.get(output)
        owner = given if isinstance(given, str) and given in self._law.outputs else output
        if owner not in self._given:
            raise InputError(f"Give a {self._kind} for {owner} too; there is one for {listing(self._given)}.")
        return owner

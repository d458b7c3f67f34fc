"""A controller or an observer as one C file, for a plant's own computer."""

import json
import re
from collections.abc import Sequence
from os import PathLike
from pathlib import Path

import casadi as ca
import numpy as np

from ..errors import InputError
from ..files import reporting_failure, write_whole
from ..model.blocks import derivative_filters
from ..model.connect import clipped
from ..model.equations import column
from ..model.plant import Plant, PlantLike, plant_of
from ..solvers.mesh import radau
from ..solvers.roots.consistency import algebraic_system, consistent, require_finite
from ..verbs import verb

_MOST_UNKNOWNS = 50  # the dense matrix of a step then takes 180 kB of stack
_TEMPLATE = Path(__file__).with_name("export_c.c.jinja")
_NOT_CONTINUOUS = (
    "It cannot be exported: it is not a continuous block. NMPC, EKF and MHE need their solvers at run time; "
    "for control.sampled, export the block inside it."
)


@verb
def export_c(block: PlantLike, path: str | PathLike[str], *, name: str | None = None) -> Path:
    """Write ``block`` as C99 that needs only the maths library, allocates nothing and keeps no global state.

    The file defines ``NAME_start(memory)`` and ``NAME_step(memory, elapsed, readings, outputs)``. A step
    does what `control.sampled` does: it integrates over the time ``elapsed`` with the previous readings
    held, takes the new ones, finds the algebraic variables within their bounds, and computes the outputs
    within their limits. It returns 0, or else 1 and changes nothing. Parameters are fixed at their present
    values. The file's head lists all names.

    Args:
        block: A controller, an observer or anything else from `PlantBuilder`, or several joined by `connect`.
        path: The file to write.
        name: The prefix of the C names; by default the file's stem.

    Returns:
        The path of the file that was written.

    Examples:
        >>> b = cr.PlantBuilder("tank")
        >>> h, q = b.state("h", 1.0, bounds=(0, 9)), b.input("q", 1.0, bounds=(0, 3))
        >>> b.ode(h, q - ca.sqrt(h))
        >>> tank = b.build()
        >>> law = cr.control.pid(tank, {"h": 2}, ["q"], gain=2, reset_time=1)
        >>> path = cr.export_c(law, "level.c")
        >>> print("level_step(" in path.read_text("utf-8"))
        True
    """
    path = Path(path)
    name = re.sub(r"\W", "_", path.stem, flags=re.ASCII) if name is None else name
    block = plant_of(block, _NOT_CONTINUOUS)
    _require_exportable(block, name)
    block = consistent(block)
    require_finite(block)
    source = _source(block, name)
    with reporting_failure(f"{path} cannot be written"):
        write_whole(path, source.encode("ascii"))
    return path


def _require_exportable(block: Plant, name: str) -> None:
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name):
        raise InputError(f"{name!r} cannot begin a C name. Give name=, of letters, digits and underscores.")
    if (size := block.equations.unknowns.numel()) > _MOST_UNKNOWNS:
        raise InputError(
            f"{block.name} cannot be exported: it has {size} states and algebraic variables, and the C "
            f"code's dense solver is limited to {_MOST_UNKNOWNS}."
        )


def _source(block: Plant, name: str) -> str:
    import jinja2

    unknowns, readings = block.names("state", "algebraic"), block.names("reading", "input", "disturbance")
    # A block's inner outputs, whose names have dots, may be infinite without harm.
    outputs = [*(output for output in block.names("output") if not block.is_inner(output)), *unknowns]
    box = block.box[block.equations.nx : len(unknowns)]
    function = _formulas(block, name, [*unknowns, *readings], outputs)
    generator = ca.CodeGenerator(name, {"with_export": False})
    generator.add(function)
    formulas = generator.dump()
    if "#error" in formulas:
        raise InputError(f"{block.name} cannot be exported: it calls a solver, which has no C form.")
    template = jinja2.Template(
        _TEMPLATE.read_text(encoding="ascii"), trim_blocks=True, keep_trailing_newline=True
    )
    source: str = template.render(
        name=name,
        title=_comment(block.name),
        time_unit=_comment(block.time_unit),
        readings=_entries(block, readings),
        outputs=_entries(block, outputs),
        states=block.equations.nx,
        filters=derivative_filters(block),
        start=[block[variable] for variable in (*unknowns, *readings)],
        scales=block.scales[: len(unknowns)].tolist(),
        bounds=[list(map(_number, side)) for side in (box.lower, box.upper)],
        guesses=algebraic_system(block).spread(block.split()[1], box).tolist() if block.equations.nz else [],
        differentiation=radau(3).differentiation.T.tolist(),
        formulas=formulas,
        function=function,
    )
    return source


def _formulas(block: Plant, name: str, remembered: Sequence[str], outputs: Sequence[str]) -> ca.Function:
    """From the memory to the residuals, their Jacobian row by row, and the outputs."""
    equations = block.equations
    values = column(
        clipped(equations[v.name], v) if v.role == "output" else equations[v.name]
        for v in map(block.variable, outputs)
    )
    fixed = [variable for variable in equations.names[: len(block.vector)] if variable not in remembered]
    numbers = ca.SX(ca.DM(np.array([block[variable] for variable in fixed])))
    residuals, values = ca.substitute([equations.residuals, values], [equations.stack(fixed)], [numbers])
    results = [residuals, ca.jacobian(residuals, equations.unknowns).T, values]
    return ca.Function(
        f"{name}_formulas", [equations.stack(remembered)], [*map(ca.densify, results)], {"cse": True}
    )


def _entries(block: Plant, names: Sequence[str]) -> dict[str, str]:
    """For each variable an identifier of its own, and a comment."""
    entries: dict[str, str] = {}
    for variable in map(block.variable, names):
        identifier = re.sub(r"\W", "_", variable.name, flags=re.ASCII)
        while identifier in entries:
            identifier += "_"
        entries[identifier] = _comment(f"{variable.label} {variable.description}".strip())
    return entries


def _number(value: float) -> str:
    return repr(float(value)).replace("inf", "HUGE_VAL")


def _comment(text: str) -> str:
    """Users' text in ASCII, on one line, with nothing that could end a comment or make a trigraph."""
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", json.dumps(text)[1:-1])

"""The bundled problems, and the starting files for a user's own."""

from importlib import resources
from pathlib import Path

from ..errors import InputError, nearest_name

_PACKAGE = Path(__file__).parents[1]


def bundled_problems() -> dict[str, Path]:
    # A wheel carries the folder inside the package; a checkout has it beside.
    folder = _PACKAGE / "problems" if (_PACKAGE / "problems").is_dir() else _PACKAGE.parent / "problems"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def find_problem(name: str) -> Path:
    """A user's file, with or without its ending, or else the bundled problem of that name."""
    if name.endswith(".py"):
        raise InputError(f'{name} is a plant. Run a problem file that names it: plant = "{name}:build".')
    for path in (Path(name), Path(f"{name}.toml")):
        if path.is_file():
            return path
    bundled = bundled_problems()
    if (stem := name.removesuffix(".toml")) in bundled:
        return bundled[stem]
    nearest = nearest_name(name, [*bundled, *map(str, Path(name).parent.glob("*.toml"))])
    hint = f"Did you mean {nearest!r}?" if nearest else "casadi-reactors list shows those."
    raise InputError(f"There is no file {name!r}, and no bundled problem of that name. {hint}")


def write_starter(name: str) -> list[Path]:
    """A commented problem file and its plant file. Neither may exist yet."""
    problem = Path(f"{name.removesuffix('.toml')}.toml")
    if not problem.stem.replace("-", "_").replace(" ", "_").isidentifier():
        raise InputError(f"{problem.stem!r} is no name for a reactor: use letters, digits, - and _.")
    paths = [problem, problem.with_suffix(".py")]
    for path in paths:
        if path.exists():
            raise InputError(f"{path} exists already. Choose another name.")
    try:
        problem.parent.mkdir(parents=True, exist_ok=True)
        for path in paths:
            template = resources.files(__package__) / "templates" / f"starter{path.suffix}.txt"
            path.write_text(template.read_text("utf-8").replace("NAME", problem.stem), "utf-8")
    except OSError as error:
        raise InputError(f"{problem} cannot be written: {error.strerror}.") from None
    return paths

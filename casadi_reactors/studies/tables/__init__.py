"""The tables of a problem file. A class in any module here that sets ``heading`` is found by itself."""

import functools
import importlib
import inspect
import pkgutil

from ..table import Table


@functools.cache
def known_tables() -> dict[str, type[Table]]:
    modules = (
        importlib.import_module(f"{__name__}.{found.name}") for found in pkgutil.iter_modules(__path__)
    )
    classes = (member for module in modules for _, member in inspect.getmembers(module, inspect.isclass))
    return {kind.heading: kind for kind in classes if issubclass(kind, Table) and kind.heading}

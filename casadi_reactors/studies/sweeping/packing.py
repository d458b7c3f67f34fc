"""A user's function as bytes, for workers that have none of the user's files."""

import contextlib
import functools
import os
import site
import sys
import sysconfig
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

from ...errors import InputError


def is_installed(module: ModuleType | None) -> bool:
    """Whether a module belongs to Python, to an installed package or to this one, and not to the user."""
    if module is None or module.__name__ == "__main__":
        return False
    file = vars(module).get("__file__")
    return not isinstance(file, str) or not file.endswith(".py") or file.startswith(_installation_folders())


def pack_function(function: Any) -> bytes:
    """The user's own modules travel with the function where they can, and otherwise by name."""
    with contextlib.suppress(InputError), _users_modules_by_value():
        return pack(function, "function")
    return pack(function, "function")


def pack(content: Any, what: str) -> bytes:
    try:
        return bytes(cloudpickle.dumps(content))
    except Exception as error:
        raise InputError(
            f"The {what} cannot be sent to the workers ({error}). Plants, results, tables and numbers can; "
            "make open files and CasADi symbols inside the function, or give workers=0."
        ) from None


@contextlib.contextmanager
def _users_modules_by_value() -> Iterator[None]:
    registered = cloudpickle.list_registry_pickle_by_value()
    with contextlib.ExitStack() as stack:
        for name, module in list(sys.modules.items()):
            is_plain = isinstance(module, ModuleType) and vars(module).get("__name__") == name
            if is_plain and name not in registered and not is_installed(module):
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        yield


@functools.cache
def _installation_folders() -> tuple[str, ...]:
    folders = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    return tuple(f"{folder}{os.sep}" for folder in [*folders, Path(__file__).parents[2]])

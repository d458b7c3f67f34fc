"""Putting a result's files in their folder: all of them, or none."""

import json
import tempfile
from collections.abc import Mapping
from pathlib import Path

from ..errors import InputError

INDEX = "result.json"


def store(files: Mapping[str, bytes], folder: Path) -> None:
    """Replace the earlier result in ``folder``, and leave any other file there alone.

    All is written aside first and then renamed, and a failure undoes the renames. The index leaves first
    and arrives last, so even after a power cut a folder that has one holds one whole result.
    """
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder, prefix=".writing-") as scratch:
            new, old = Path(scratch, "new"), Path(scratch, "old")
            new.mkdir()
            old.mkdir()
            for name, content in files.items():
                (new / name).write_bytes(content)
            leaving = [
                n for n in dict.fromkeys([INDEX, *_earlier_files(folder), *files]) if (folder / n).is_file()
            ]
            arriving = sorted(files, key=lambda name: name == INDEX)
            _rename_all([(folder / n, old / n) for n in leaving] + [(new / n, folder / n) for n in arriving])
    except OSError as error:
        raise InputError(f"The results cannot be written to {folder}: {error.strerror}.") from None


def _earlier_files(folder: Path) -> list[str]:
    try:
        return [
            name for name in json.loads((folder / INDEX).read_bytes())["files"] if Path(name).name == name
        ]
    except (OSError, ValueError, KeyError, TypeError):
        return []


def _rename_all(moves: list[tuple[Path, Path]]) -> None:
    begun = []
    try:
        for source, target in moves:
            begun.append((source, target))
            source.replace(target)
    except BaseException:
        for source, target in reversed(begun):
            if not source.exists():
                target.replace(source)
        raise

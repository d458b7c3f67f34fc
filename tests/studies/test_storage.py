import json
from pathlib import Path

import pytest

from casadi_reactors.studies.storage import store


def result(**files):
    return {**files, "result.json": json.dumps({"files": list(files)}).encode()}


def content(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_a_new_result_replaces_the_earlier_one_and_nothing_else(tmp_path):
    (tmp_path / "notes").write_bytes(b"mine")
    store(result(a=b"old", b=b"old"), tmp_path)
    store(result(b=b"new", c=b"new"), tmp_path)
    assert content(tmp_path) == {"notes": b"mine", **result(b=b"new", c=b"new")}


@pytest.mark.parametrize("renames", range(6))
def test_an_interruption_at_any_rename_leaves_the_earlier_result_whole(tmp_path, monkeypatch, renames):
    store(result(a=b"old", b=b"old"), tmp_path)
    replace, calls = Path.replace, iter(range(100))

    def interrupted(source, target):
        if next(calls) == renames:
            raise KeyboardInterrupt
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", interrupted)
    with pytest.raises(KeyboardInterrupt):
        store(result(b=b"new", c=b"new"), tmp_path)
    assert content(tmp_path) == result(a=b"old", b=b"old")

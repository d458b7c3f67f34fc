import shutil

import numpy as np
import pytest

import casadi_reactors as cr
from tests.reference_plants import lag, robertson

needs_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return tmp_path / "casadi-reactors"


def compiled_step_response():
    return cr.simulate(lag(), [0, 3], signals={"u": {1: 1}}, compiled=True)["x"].iloc[-1]


@needs_compiler
def test_a_compiled_dae_gives_the_published_answer():
    assert cr.simulate(robertson(), [0, 40], compiled=True)["y1"].iloc[-1] == pytest.approx(0.7158270687)


@needs_compiler
def test_the_code_is_kept_so_that_the_next_plant_needs_no_compiler(cache, monkeypatch):
    compiled_step_response()
    assert list(cache.glob("*.so"))
    monkeypatch.setenv("CC", "no-such-compiler")
    assert compiled_step_response() == pytest.approx(1 - np.exp(-1))


def test_without_a_compiler_it_warns_and_goes_on(monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    with pytest.warns(UserWarning, match="no C compiler"):
        assert compiled_step_response() == pytest.approx(1 - np.exp(-1))

"""The package as a user gets it: installed in a new environment and run away from the checkout."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from casadi_reactors.studies.library import bundled_problems

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[1]


def output_of(*command, cwd=None):
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def installed(python, requirement, folder):
    """A function that runs a bundled problem by name, and returns its results."""
    output_of(python, "-m", "venv", folder / "env")
    output_of(folder / "env/bin/pip", "install", "--quiet", "--no-compile", requirement)

    def run(name):
        command = folder / "env/bin/casadi-reactors"
        return json.loads(output_of(command, "run", name, "--json", cwd=folder))["results"]

    return run


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    output_of(sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", "--wheel-dir", folder, ROOT)
    return next(folder.glob("*.whl"))


@pytest.fixture
def scratch(tmp_path):
    yield tmp_path
    shutil.rmtree(tmp_path)  # an environment takes most of a gigabyte


@pytest.mark.parametrize("version", ["3.11", "3.13"])
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_package_solves_an_optimum_and_a_fit(source, version, wheel, scratch):
    python = shutil.which(f"python{version}")
    if python is None or subprocess.run([python, "--version"], capture_output=True).returncode:
        pytest.skip(f"python{version} is not on the PATH")
    run = installed(python, wheel if source == "wheel" else f"git+{ROOT.as_uri()}", scratch)
    assert run("flash_optimum")["optimize"]["objective"] == pytest.approx(45.3568, abs=1e-4)
    exponent = run("alkyd_nusselt_fit")["fit"]["estimates"]["b_N"]
    assert exponent == pytest.approx(2 / 3, abs=0.02)


@pytest.mark.parametrize("half", [0, 1])
def test_every_bundled_problem_runs_from_the_wheel(half, wheel, scratch):
    run = installed(sys.executable, wheel, scratch)
    for name in list(bundled_problems())[half::2]:
        assert run(name), name
        assert (scratch / "results" / name / "report.html").stat().st_size > 10_000

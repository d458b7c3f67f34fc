"""The slowest and the largest of the bundled problems, each run as a whole command."""

import tempfile

from casadi_reactors.studies.library import bundled_problems

from .measure import Figure, in_fresh_process


def run():
    costs = {}
    for name in bundled_problems():
        with tempfile.TemporaryDirectory() as folder:
            costs[name] = in_fresh_process(
                "from casadi_reactors.cli import app\n"
                f"assert not app({['run', name, '--out', folder]}, standalone_mode=False)"
            )
    for position, (word, unit, limit) in enumerate([("slowest", "s", 30), ("largest", "MB", 1000)]):
        ranked = sorted(costs, key=lambda name, position=position: -costs[name][position])
        detail = ", ".join(f"{name} {costs[name][position]:.0f}" for name in ranked[:3])
        work = f"the {word} of {len(costs)} bundled problems"
        yield Figure(work, costs[ranked[0]][position], unit, at_most=limit, detail=detail)

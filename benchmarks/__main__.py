"""``python -m benchmarks [TOPIC ...]`` prints a Markdown table for each topic."""

import importlib
import os
import pkgutil
import platform
import sys
from pathlib import Path

from .measure import Figure


def row(figure: Figure) -> str:
    limits = {"at least": figure.at_least, "at most": figure.at_most}
    target = ", ".join(f"{side} {limit:g}" for side, limit in limits.items() if limit is not None)
    verdict = target if figure.met else f"{target}: **missed**"
    value = f"{figure.value:.0f}" if figure.value >= 100 else f"{figure.value:.3g}"
    return f"| {figure.work} | {value} {figure.unit} | {verdict} | {figure.detail} |"


def main(topics: list[str]) -> None:
    found = [module.name for module in pkgutil.iter_modules([str(Path(__file__).parent)])]
    machine = f"{platform.machine()}, {os.cpu_count()} cores, {platform.system()}"
    print(f"{machine}, Python {platform.python_version()}")
    for topic in topics or [name for name in found if not name.startswith("_")]:
        module = importlib.import_module(f"{__package__}.{topic}")
        if hasattr(module, "run"):
            print(f"\n### {topic}\n\n| work | measured | target | detail |\n|---|---|---|---|")
            for figure in module.run():
                print(row(figure), flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])

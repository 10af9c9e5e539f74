"""Run the tests with every dependency at the lowest version that pyproject.toml allows.

    python scripts/lowest_versions.py FOLDER [pytest's arguments]

The environment is made in FOLDER, and is used again while the bounds stay the same. physid itself
is not copied there: the tests run on this checkout.
"""

import argparse
import os
import re
import subprocess
import sys
import tomllib
import venv
from collections.abc import Iterable, Iterator
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
# It asks for a newer NumPy and SciPy than physid does, whose bounds would then go untried.
UNRESOLVED = "mat-io=="


def lowest(requirements: Iterable[str], extras: dict[str, list[str]]) -> Iterator[str]:
    """Each requirement pinned to its lower bound, with physid's own extras written out."""
    for requirement in requirements:
        if own := re.fullmatch(r"physid\[(.*)\]", requirement):
            for extra in own[1].split(","):
                yield from lowest(extras[extra], extras)
        elif bound := re.match(r"([\w.-]+)>=([\d.]+)", requirement):
            yield f"{bound[1]}=={bound[2]}"
        else:
            sys.exit(f"{requirement} has no lower bound. Give it one in pyproject.toml.")


def environment(folder: Path) -> Path:
    """The Python of an environment that has the lowest versions and this checkout."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    pins = [*lowest([*project["dependencies"], "physid[test]"], project["optional-dependencies"])]
    python = folder / ("Scripts" if os.name == "nt" else "bin") / "python"
    stamp, wanted = folder / "lowest.txt", "\n".join([str(ROOT), *pins])
    if not (stamp.exists() and stamp.read_text("utf-8") == wanted):
        if not python.exists():
            venv.create(folder, with_pip=True)
        alone = [pin for pin in pins if pin.startswith(UNRESOLVED)]
        together = [pin for pin in pins if pin not in alone]
        for arguments in together, ["--no-deps", *alone, "-e", str(ROOT)]:
            if subprocess.call([python, "-m", "pip", "install", "-q", "--no-compile", *arguments]):
                sys.exit("The lowest versions cannot be installed. Raise the bound at fault.")
        stamp.write_text(wanted, "utf-8")
    return python


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="where the environment is kept")
    parser.add_argument("arguments", nargs=argparse.REMAINDER, help="for pytest")
    given = parser.parse_args()
    command = [environment(given.folder.resolve()), "-m", "pytest", *given.arguments]
    sys.exit(subprocess.call(command, cwd=ROOT))

"""Prints each dependency in pyproject.toml pinned to its floor, as a requirements file."""

import re
import sys
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
for requirement in project["dependencies"]:
    floor = re.fullmatch(r"([\w.-]+)>=([\d.]+)(,<[\d.]+)?", requirement)
    if floor is None:
        sys.exit(f"Write {requirement!r} in pyproject.toml as name>=version or name>=version,<cap.")
    print(f"{floor[1]}=={floor[2]}")

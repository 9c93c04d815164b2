"""Print the oldest Python that pyproject.toml allows, then a pin at the lower bound of each requirement."""

import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
extras = [each for group in project["optional-dependencies"].values() for each in group if ">=" in each]
if unbounded := [each for each in project["dependencies"] if ">=" not in each]:
    raise SystemExit(f"Give a lower bound for {unbounded} in pyproject.toml.")
pins = [each.replace(">=", "==").replace(" ", "") for each in project["dependencies"] + extras]
print(project["requires-python"].replace(">=", "python"), *pins)

"""Prints the oldest release that pyproject.toml allows of each dependency that users get, as pip's constraints."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for_users = re.findall(r"\w+(?=[,\]])", extras["all"][0])
for requirement in [*project["dependencies"], *(one for extra in for_users for one in extras[extra])]:
    name, version = requirement.split(">=")
    print(f"{name.partition('[')[0]}=={version}")

"""Fail unless each dependency is installed at the lowest version that pyproject.toml allows."""

import importlib.metadata
import re
import sys
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
requirements = project["dependencies"] + project["optional-dependencies"]["cluster"]
lowest = dict(re.match(r"([\w-]+)>=([\d.]+)", requirement).groups() for requirement in requirements)
installed = {name: importlib.metadata.version(name) for name in lowest}
if others := {name: version for name, version in installed.items() if version != lowest[name]}:
    sys.exit(f"Not at their lowest allowed versions: {others}")
print(f"All {len(lowest)} dependencies are at their lowest allowed versions.")

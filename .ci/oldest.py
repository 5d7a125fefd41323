"""Print pip constraints for the oldest versions that pyproject.toml declares."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
for requirement in project["dependencies"]:
    print(requirement.replace(">=", "=="))
for extra in "plot", "tables", "neuro":
    for requirement in project["optional-dependencies"][extra]:
        # Their first releases may predate NumPy 2, so these get their last corrections.
        if bound := re.match(r"([\w-]+)>=([\d.]+)", requirement):
            print(f"{bound[1]}=={bound[2]}.*")

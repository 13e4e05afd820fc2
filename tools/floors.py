"""Print the oldest version of each requirement that pyproject.toml allows, as pip's constraints."""

import re
import tomllib
from pathlib import Path


def floors() -> list[str]:
    pyproject = Path(__file__).parent.parent / "pyproject.toml"
    project = tomllib.loads(pyproject.read_text())["project"]
    extras = project["optional-dependencies"].values()
    requirements = [*project["dependencies"], *(each for extra in extras for each in extra)]
    bounds = (re.match(r"([\w.-]+)(\[.*\])?>=([\d.]+)", each) for each in requirements)
    return sorted({f"{bound[1]}=={bound[3]}" for bound in bounds if bound})


if __name__ == "__main__":
    print(*floors(), sep="\n")

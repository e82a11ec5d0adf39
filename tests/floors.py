"""Print pip constraints that hold each dependency to the lowest version that the project declares.

`make lowest` installs under them.
"""

import tomllib
from itertools import chain
from pathlib import Path

if __name__ == "__main__":
    text = (Path(__file__).parent.parent / "pyproject.toml").read_text("utf-8")
    project = tomllib.loads(text)["project"]
    for requirement in chain(project["dependencies"], *project["optional-dependencies"].values()):
        name, _, floor = requirement.partition(">=")
        if floor:
            print(f"{name.partition('[')[0]}=={floor}")

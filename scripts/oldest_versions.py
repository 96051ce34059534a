"""Prints a constraints file for pip, which pins each library at the minimum in pyproject.toml.

The tools of the `dev` extra are left free: no user depends on their versions.
"""

import tomllib
from pathlib import Path


def pins(project: dict) -> list[str]:
    extras = [own for name, own in project["optional-dependencies"].items() if name != "dev"]
    needed = [requirement for own in (project["dependencies"], *extras) for requirement in own]
    return [requirement.replace(">=", "==", 1) for requirement in needed if ">=" in requirement]


if __name__ == "__main__":
    text = (Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8")
    print(*pins(tomllib.loads(text)["project"]), sep="\n")

"""The surface of the code on the path.

`python -m tests.promises.release RELEASE` keeps it in tests/promises/surface/RELEASE.json.
"""

import contextlib
import json
import sys
import tempfile
from pathlib import Path

from tests.promises import declared, observed

SURFACES = Path(__file__).parent / "surface"


def as_text(surface):
    """JSON with a line for each name."""
    sections = []
    for section, names in surface.items():
        lines = ",\n".join(f"  {json.dumps(name)}: {json.dumps(traits)}" for name, traits in names.items())
        sections.append(f" {json.dumps(section)}: {{\n{lines}\n }}")
    return "{\n" + ",\n".join(sections) + "\n}\n"


def keep(release):
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        text = as_text(declared.describe() | observed.describe())
    with (SURFACES / f"{release}.json").open("x") as file:
        file.write(text)


if __name__ == "__main__":
    keep(sys.argv[1])

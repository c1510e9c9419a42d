"""Check that each example drew a picture, and printed the numbers in its answer.

`make docs` runs this after Sphinx-Gallery, whose pages hold what the scripts printed, so that no script runs twice.
"""

import re
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent
EXAMPLES = sorted((ROOT / "examples").glob("*.py"))
OUTPUT = re.compile(r"^\.\. rst-class:: sphx-glr-script-out\n((?: .*\n|\n)*)", re.MULTILINE)


def numbers(text):
    """Return the unsigned numbers in a text, as they are written but for commas between thousands."""
    return [number.replace(",", "") for number in re.findall(r"\d+(?:,\d{3})*(?:\.\d+)?", text)]


def rounds_to(printed, quoted):
    decimals = len(quoted.partition(".")[2])
    return abs(float(printed) - float(quoted)) <= 0.501 * 10**-decimals


def faults(source, page):
    """Say what is wrong with an example, given its script and its page of the gallery."""
    printed = numbers("".join(OUTPUT.findall(page)))
    quoted = numbers(source.partition("\n# Answer\n")[2].replace("95%", ""))
    if not quoted:
        yield "has no answer with a number in it"
    for number in quoted:
        if not any(rounds_to(value, number) for value in printed):
            yield f"quotes {number}, which it does not print"
    if "image-sg::" not in page or ".savefig(" not in source:
        yield "draws and saves no picture"


if __name__ == "__main__":
    found = []
    for script in EXAMPLES:
        page = ROOT / "docs" / "gallery" / "examples" / f"{script.stem}.rst"
        texts = [path.read_text(encoding="utf-8") for path in (script, page)]
        found += [f"examples/{script.name} {fault}." for fault in faults(*texts)]
    if found:
        sys.exit("\n".join(found))

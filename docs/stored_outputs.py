"""Check that the notebooks still print what they store, or with --renew, store it afresh.

Numbers may differ in their last digits. Of figures, only the number is compared, since their
pixels depend on the version of matplotlib. Renewing also redraws the README's picture and
rewrites the tables of results.
"""

import argparse
import copy
import math
import os
import re
import runpy
import sys
from collections.abc import Iterator
from itertools import zip_longest
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
NUMBER = re.compile(r"(-?\d+(?:\.\d+)?(?:e[-+]?\d+)?)")
# The count of steps depends on the machine's rounding, and a rule's length on the digits.
INCIDENTAL = re.compile(r"(?<=Iterations:) +\d+|[-=]{4,}|(?<=<Figure size)[^>]*")
PROGRESS = re.compile(r"\r|\[\d\d:\d\d[<,]|\A +\Z")
RELATIVE = 2e-3


def same_number(old: str, new: str) -> bool:
    """Whole numbers must be equal. Others may differ by 0.2%, or by 1 in the last place."""
    a, b = float(old), float(new)
    if "e" in old and "e" in new and a * b > 0 and abs(math.log10(abs(a))) > 6:
        # Only the order of a tiny p-value or of huge odds is stable.
        return abs(math.log10(a / b)) < 0.5
    if not set(old + new) & set(".e"):
        return a == b
    return abs(a - b) <= max(1.01 * min(_last_place(old), _last_place(new)), RELATIVE * abs(a))


def _last_place(number: str) -> float:
    digits, _, exponent = number.partition("e")
    return 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2]))


def same_line(old: str, new: str) -> bool:
    before, after = (NUMBER.split(INCIDENTAL.sub("", line)) for line in (old, new))
    return (
        [text.split() for text in before[::2]] == [text.split() for text in after[::2]]
    ) and all(map(same_number, before[1::2], after[1::2]))


def lines_of(cell: Any) -> list[str]:
    """What a cell shows, as text. A figure's text is a line that names it."""
    texts = [
        out["text"] if "text" in out else out["data"].get("text/plain", "") + "\n"
        for out in cell.get("outputs", [])
    ]
    return [line for line in "".join(texts).splitlines() if line.strip()]


def differences(stored: Any, fresh: Any) -> Iterator[str]:
    """The first line that differs in each cell."""
    for number, cells in enumerate(zip(stored["cells"], fresh["cells"], strict=True), 1):
        for old, new in zip_longest(*map(lines_of, cells), fillvalue="(nothing)"):
            if not same_line(old, new):
                yield f"cell {number}\n  stored: {old}\n  now:    {new}"
                break


def executed(notebook: Any, folder: Path) -> Any:
    from nbclient import NotebookClient

    # The kernel draws inline only if no other backend is named.
    env = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    client = NotebookClient(
        copy.deepcopy(notebook),
        record_timing=False,
        coalesce_streams=True,
        resources={"metadata": {"path": folder}},
    )
    fresh = client.execute(env=env)
    for cell in fresh["cells"]:
        # Progress bars show only on a slow machine.
        outputs = cell.get("outputs", [])
        outputs[:] = [out for out in outputs if not PROGRESS.search(out.get("text", ""))]
    return fresh


def main() -> int:
    import nbformat

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--renew", action="store_true")
    parser.add_argument("notebooks", nargs="*", type=Path, help="by default, all")
    asked, has_drifted = parser.parse_args(), False
    for path in asked.notebooks or sorted(ROOT.glob("notebooks/*.ipynb")):
        stored = nbformat.read(path, as_version=4)
        fresh = executed(stored, path.parent)
        found = list(differences(stored, fresh))
        has_drifted |= bool(found)
        for difference in found:
            print(f"{path.name}, {difference}")
        if asked.renew:
            nbformat.write(fresh, path)
    if asked.renew and not asked.notebooks:
        for script in ("false_classes.py", "tables.py"):
            runpy.run_path(str(ROOT / "docs" / script), run_name="__main__")
    if has_drifted:
        renew = "" if asked.renew else "Run python docs/stored_outputs.py --renew. "
        print(f"{renew}Check that the text beside these outputs is still true.")
    return int(has_drifted and not asked.renew)


if __name__ == "__main__":
    sys.exit(main())

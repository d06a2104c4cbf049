"""Counts the instructions of each row of the engine's benchmark, with valgrind's callgrind.

Unlike a time, the count is the same on a busy machine. An argument picks the rows that contain it.
"""

from __future__ import annotations

import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parent.parent
# The benchmark runs each row once more inside this function, after warming it up.
COUNTED = "codecs::counted_runs"


def build() -> str:
    """Returns the path of the benchmark's executable."""
    command = "cargo bench --locked --no-run --message-format=json -p tchannel-core --bench codecs"
    lines = subprocess.check_output(command.split(), cwd=ROOT, text=True).splitlines()
    return next(str(found) for line in lines if (found := json.loads(line).get("executable")))


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        options = [f"--callgrind-out-file={folder}/row", f"--toggle-collect={COUNTED}"]
        callgrind = ["valgrind", "-q", "--tool=callgrind", *options, f"--dump-after={COUNTED}"]
        rows = subprocess.check_output([*callgrind, build(), "--count", *sys.argv[1:]], text=True)
        print("\n| | instructions |\n|---|--:|")
        for number, row in enumerate(rows.splitlines(), 1):
            name, runs = row.split("\t")
            profile = Path(folder, f"row.{number}").read_text()
            (total,) = re.findall(r"^totals: (\d+)", profile, re.M)
            print(f"| {name} | {int(total) // int(runs):,} |")


if __name__ == "__main__":
    main()

"""Times Thrift's binary protocol in Python and Node, beside thriftrw. `make bench` runs this.

Each program gets the IDL and one order's bytes, checks that it writes back what it read, and prints
the microseconds of an encode and of a decode.
"""

from __future__ import annotations

import os
import statistics
import subprocess
import sys
from pathlib import Path

from tchannel import thrift

HERE = Path(__file__).parent.resolve()
ROOT = HERE.parent.parent
IDL = HERE / "order.thrift"
PROGRAMS: dict[str, list[list[str | Path]]] = {
    "Python": [
        [ROOT / "build/peer-python/bin/python", HERE / "codec.py", "thriftrw"],
        [sys.executable, HERE / "codec.py", "ours"],
    ],
    "Node": [["node", HERE / "codec.js", "thriftrw"], ["node", HERE / "codec.js", "ours"]],
}


def order() -> bytes:
    idl = thrift.load(IDL)
    address = idl.Address("1 Example Street", "Exampleton", "NL", 1011)
    customer = idl.Customer(2**40, "Example Customer", address, True)
    lines = [
        idl.Line(10**9 + n, f"Product number {n}", n, n * 1.25, ["kitchen", "on-sale"])
        for n in range(8)
    ]
    labels = {f"label-{n}": f"value-{n}" for n in range(4)}
    return thrift.dumps(idl.Order(2**50, customer, idl.State.PAID, lines, labels, bytes(32)))


def main() -> None:
    # Many short runs, since the speed of a shared machine drifts.
    seconds, repeats = sys.argv[1:] or ("0.4", "15")
    data = order()
    environment = {**os.environ, "NODE_PATH": str(ROOT / "interop/npm/node_modules")}
    print(f"A nested struct of {len(data)} bytes; median microseconds of {repeats} runs\n")
    print("| Language | Operation | thriftrw | Ours | Ratio |\n|---|---|--:|--:|--:|")
    for language, commands in PROGRAMS.items():
        runs = [
            [
                subprocess.check_output(
                    [*command, IDL, data.hex(), seconds], env=environment
                ).split()
                for command in commands
            ]
            for _ in range(int(repeats))
        ]
        for at, operation in enumerate(("encode", "decode")):
            theirs, ours = (
                statistics.median(float(run[who][at]) for run in runs) for who in (0, 1)
            )
            print(
                f"| {language} | {operation} | {theirs:.1f} | {ours:.1f} | {theirs / ours:.1f}x |"
            )


main()

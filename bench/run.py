"""Measures an echo with each implementation, beside its peers. `make bench` runs this."""

from __future__ import annotations

import argparse
import json
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from bench.measuring import BIN, BUILD, HERE, Command, Load, Result, measure, median, table


class Implementation(NamedTuple):
    title: str
    command: Command
    #: What it is compared with.
    peers: Sequence[str] = ()
    mode: str = ""


RUST = [BIN / "bench-echo"]
ALL = {
    "floor": Implementation("Bare TCP", RUST, mode="floor"),
    "pypi": Implementation(
        "PyPI tchannel", [BUILD / "peer-python/bin/python", HERE / "pypi/echo.py"]
    ),
    "grpcio": Implementation("grpcio", [sys.executable, HERE / "grpcio/echo.py"]),
    "python": Implementation(
        "Python", [sys.executable, HERE / "python/echo.py"], ["pypi", "grpcio"]
    ),
    "npm": Implementation("npm tchannel", ["node", HERE / "npm/echo.js"]),
    "grpc-js": Implementation("grpc-js", ["node", HERE / "grpc-js/echo.js"]),
    "node": Implementation("Node", ["node", HERE / "node/echo.mjs"], ["npm", "grpc-js"]),
    "tchannel-go": Implementation("tchannel-go", [BIN / "bench/go/uber"]),
    "grpc-go": Implementation("grpc-go", [BIN / "interop/kitex/grpc"]),
    "go": Implementation("Go", [BIN / "bench/go/ours"], ["tchannel-go", "grpc-go"]),
    "c": Implementation("C", [BIN / "bench/c/echo"], ["tchannel-go", "grpc-go", "floor"]),
    "rust": Implementation("Rust", RUST, ["tchannel-go", "grpc-go", "floor"]),
}
RAW = list(ALL)
for mode in "pooled", "multiplex":
    ALL[f"kitex-{mode}"] = Implementation(f"Kitex, {mode}", [BIN / "interop/kitex/echo"], (), mode)
    ALL[f"volo-{mode}"] = Implementation(
        f"Volo, {mode}", [BUILD / "volo/release/volo-echo"], (), mode
    )
    ALL[f"rust-{mode}"] = Implementation(
        f"Rust, {mode}", RUST, [f"kitex-{mode}", f"volo-{mode}"], mode
    )
#: Each load, and who runs it.
LOADS = {
    "many": (Load(64, 64), list(ALL)),
    "one": (Load(1, 64), RAW),
    "large": (Load(4, 1 << 20), RAW),
}


def run(implementation: Implementation, load: Load) -> Result:
    return measure(implementation.command, load, {"MODE": implementation.mode})


def compare(load: Load, names: Sequence[str], repeats: int) -> dict[str, float]:
    """Prints a table, and returns each title's calls a second."""
    # Repeats are interleaved, so that a busy moment of the machine falls on all alike.
    rounds = [[run(ALL[name], load) for name in names] for _ in range(repeats)]
    runs = dict(zip(names, zip(*rounds)))
    typical, rows = {name: median(results) for name, results in runs.items()}, []
    for name, result in typical.items():
        rates, peers = (
            [result.rate for result in runs[name]],
            [peer for peer in ALL[name].peers if peer in runs],
        )
        rows.append(
            [
                ALL[name].title,
                f"{result.rate:,.0f} ({min(rates):,.0f} to {max(rates):,.0f})",
                f"{result.p50:,.0f}",
                f"{result.p99:,.0f}",
                f"{result.cpu:,.1f}",
                f"{result.client_peak:.0f} / {result.server_peak:.0f}",
                ", ".join(
                    f"{result.rate / typical[peer].rate:.3g}x {ALL[peer].title}" for peer in peers
                ),
            ]
        )
    print(f"{load.in_flight} in flight, {load.body_bytes:,} bytes\n")
    table(
        ["", "Calls/s (lowest to highest)", "p50, µs", "p99, µs", "CPU, µs", "MiB", "Against"], rows
    )
    return {ALL[name].title: result.rate for name, result in typical.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description="Measures an echo beside the peers.")
    parser.add_argument("names", nargs="*", help=f"some of {', '.join(ALL)}")
    parser.add_argument("--load", action="append", choices=LOADS, help="by default all")
    parser.add_argument("--seconds", type=float, default=2.0)
    parser.add_argument("--warm-up", type=float, default=1.0, help="seconds")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--json", type=Path, help="a file for the medians, which chart.py draws")
    options = parser.parse_args()
    if unknown := set(options.names) - set(ALL):
        parser.error(f"unknown implementation: {', '.join(sorted(unknown))}")
    medians = {}
    for name in options.load or LOADS:
        load, names = LOADS[name]
        medians[name] = compare(
            load._replace(seconds=options.seconds, warm_up=options.warm_up),
            options.names or names,
            options.repeats,
        )
    if options.json:
        options.json.write_text(json.dumps(medians))


main()

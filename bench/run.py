"""Measures an echo with each implementation, beside its peer. `make bench` runs this.

Every folder here holds the same program:

    echo serve
        prints `listening on HOST:PORT`, and serves echo::echo until it is killed;
    echo call HOST:PORT IN_FLIGHT BODY_BYTES WARM_UP_MS MEASURED_MS
        keeps that many calls in flight on one connection, checks each answer, and prints how many
        ended in the measured time.

With TTHEADER=pooled or multiplex in their environment, ours in Rust, and Kitex's and Volo's in
../interop, run the Thrift method Echo::echo over TTHeader instead.
"""

from __future__ import annotations

import argparse
import os
import statistics
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

HERE = Path(__file__).parent.resolve()
BUILD = HERE.parent / "build"


class Implementation(NamedTuple):
    title: str
    command: Sequence[str | Path]
    #: The implementations that it replaces.
    peers: Sequence[str] = ()
    ttheader: str = ""
    traced: bool = False


IMPLEMENTATIONS = {
    "pypi": Implementation(
        "PyPI tchannel", [BUILD / "peer-python/bin/python", HERE / "pypi/echo.py"]
    ),
    "python": Implementation("Python", [sys.executable, HERE / "python/echo.py"], ["pypi"]),
    "npm": Implementation("npm tchannel", ["node", HERE / "npm/echo.js"]),
    "node": Implementation("Node", ["node", HERE / "node/echo.mjs"], ["npm"]),
    "tchannel-go": Implementation("tchannel-go", [BUILD / "bin/bench/go/uber"]),
    "go": Implementation("Go", [BUILD / "bin/bench/go/ours"], ["tchannel-go"]),
    "c": Implementation("C", [BUILD / "bin/bench/c/echo"], ["tchannel-go"]),
    "rust": Implementation("Rust", [BUILD / "bin/bench-echo"], ["tchannel-go"]),
}
for key in ("python", "node"):
    title, command, *_ = IMPLEMENTATIONS[key]
    IMPLEMENTATIONS[f"{key}-traced"] = Implementation(
        f"{title}, traced", command, [key], traced=True
    )
for mode in ("pooled", "multiplex"):
    for key, title, program, others in [
        ("kitex", "Kitex", "bin/interop/kitex/echo", []),
        ("volo", "Volo", "volo/release/volo-echo", []),
        ("rust", "Rust", "bin/bench-echo", [f"kitex-{mode}", f"volo-{mode}"]),
    ]:
        IMPLEMENTATIONS[f"{key}-{mode}"] = Implementation(
            f"{title}, {mode}", [BUILD / program], others, mode
        )
ENVIRONMENT = {**os.environ, "NODE_PATH": str(HERE.parent / "interop/npm/node_modules")}


def measure_traced(implementation: Implementation, options: argparse.Namespace) -> float:
    """As `measure`, with both ends reporting every call over gRPC."""
    program = BUILD / "bin/bench/go/collector"
    with subprocess.Popen(
        [program], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as collector:
        assert collector.stdout is not None
        address = collector.stdout.readline().split()[-1]
        rate = measure(implementation, options, SW_AGENT_COLLECTOR_BACKEND_SERVICES=address)
        segments = int(collector.communicate("\n")[0])
    share = segments / max(1, 2 * rate * (options.warm_up + options.seconds))
    print(f"{implementation.title}: {share:.0%} of two segments a call arrived", file=sys.stderr)
    return rate


def measure(implementation: Implementation, options: argparse.Namespace, **variables: str) -> float:
    """Calls per second between a fresh server and a fresh client."""
    command = implementation.command
    environment = {**ENVIRONMENT, "TTHEADER": implementation.ttheader, **variables}
    with subprocess.Popen(
        [*command, "serve"], stdout=subprocess.PIPE, text=True, env=environment
    ) as server:
        try:
            assert server.stdout is not None
            address = server.stdout.readline().removeprefix("listening on ").strip()
            warm_up, measured = round(options.warm_up * 1000), round(options.seconds * 1000)
            load = [str(n) for n in (options.in_flight, options.body_bytes, warm_up, measured)]
            limit = options.warm_up + options.seconds + 60
            calls = subprocess.check_output(
                [*command, "call", address, *load], env=environment, timeout=limit
            )
            return int(calls) * 1000 / int(measured)
        finally:
            server.kill()


def main() -> None:
    parser = argparse.ArgumentParser(description="Measures an echo beside the peers.")
    parser.add_argument("names", nargs="*", help=f"some of {', '.join(IMPLEMENTATIONS)}")
    parser.add_argument("--in-flight", type=int, default=64)
    parser.add_argument("--body-bytes", type=int, default=64)
    parser.add_argument("--warm-up", type=float, default=1.0, help="seconds")
    parser.add_argument("--seconds", type=float, default=3.0)
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    if unknown := set(options.names) - set(IMPLEMENTATIONS):
        parser.error(f"unknown implementation: {', '.join(sorted(unknown))}")

    rates: dict[str, list[float]] = {name: [] for name in options.names or IMPLEMENTATIONS}
    # Repeats are interleaved, so that a busy moment of the machine falls on all alike.
    for repeat in range(options.repeats):
        print(f"round {repeat + 1} of {options.repeats}", file=sys.stderr)
        for name, measured in rates.items():
            run = measure_traced if IMPLEMENTATIONS[name].traced else measure
            measured.append(run(IMPLEMENTATIONS[name], options))

    print(f"{options.in_flight} in flight, {options.body_bytes} bytes\n")
    print("| Implementation | Calls/s, median | Lowest to highest | Against its peer |")
    print("|---|--:|--:|---|")
    for name, measured in rates.items():
        title, _, peers, *_ = IMPLEMENTATIONS[name]
        median = statistics.median(measured)
        ratio = "; ".join(
            f"{median / statistics.median(rates[peer]):.2f}x {IMPLEMENTATIONS[peer].title}"
            for peer in peers
            if any(rates.get(peer, ()))
        )
        print(
            f"| {title} | {median:,.0f} | {min(measured):,.0f} to {max(measured):,.0f} | {ratio} |"
        )


main()

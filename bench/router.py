"""Measures the router beside the peers' relays, and what backup requests do for the slowest calls.

A relay takes the address of the service `echo`, and prints `listening on HOST:PORT`. The client and
the server are always ours in Rust, so that the relay is what differs.
"""

from __future__ import annotations

import argparse
import contextlib
import json
import os
import statistics
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

HERE = Path(__file__).parent.resolve()
BIN = HERE.parent / "build/bin"
ENVIRONMENT = {**os.environ, "NODE_PATH": str(HERE.parent / "interop/npm/node_modules")}

Server = contextlib.AbstractContextManager[str]


@contextlib.contextmanager
def serve(*command: str | Path) -> Iterator[str]:
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=ENVIRONMENT) as server:
        try:
            assert server.stdout is not None
            yield server.stdout.readline().split()[-1]
        finally:
            server.kill()


@contextlib.contextmanager
def router(*peers: str) -> Iterator[str]:
    with tempfile.NamedTemporaryFile("w") as file:
        print(f"services.echo.peers = {json.dumps(peers)}", file=file, flush=True)
        with serve(BIN / "tchannel", "router", "--config", file.name) as address:
            yield address


RELAYS: dict[str, Callable[[str], Server]] = {
    "tchannel router": router,
    "npm tchannel's relay": lambda peer: serve("node", HERE / "npm/relay.js", peer),
    "tchannel-go's relay": lambda peer: serve(BIN / "bench/go/relay", peer),
    "No relay": contextlib.nullcontext,
}


def forwarded(relay: Callable[[str], Server], seconds: float) -> float:
    with serve(BIN / "bench-echo", "serve") as server, relay(server) as address:
        load = ["64", "64", "1000", str(round(seconds * 1000))]
        calls = subprocess.check_output(
            [BIN / "bench-echo", "call", address, *load], timeout=seconds + 60
        )
    return int(calls) / seconds


def p99(routed: bool, backup: bool, seconds: float) -> float:
    """Milliseconds, at 500 calls a second to three servers of which one takes 200 ms."""
    with contextlib.ExitStack() as stack:
        delays: list[list[str]] = [[], [], ["--delay", "200ms"]]
        peers = [stack.enter_context(serve(BIN / "tchannel", "echo", *delay)) for delay in delays]
        peers = [stack.enter_context(router(*peers))] if routed else peers
        flags = [f"--peer={peer}" for peer in peers] + ["--backup"] * backup
        load = ["echo", "echo", "1", "--rate=500", f"--time={seconds}s", "--json"]
        report = json.loads(subprocess.check_output([BIN / "tchannel", "bench", *flags, *load]))
    return float(report["latency_ms"]["p99"])


def main() -> None:
    parser = argparse.ArgumentParser(description="Measures the router beside the peers' relays.")
    parser.add_argument("--seconds", type=float, default=3.0)
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    rounds = [
        [forwarded(relay, options.seconds) for relay in RELAYS.values()]
        for _ in range(options.repeats)
    ]
    rates = dict(zip(RELAYS, zip(*rounds)))
    ours = statistics.median(rates["tchannel router"])
    print("| Through | Calls/s, median | Lowest to highest | Ours against it |\n|---|--:|--:|--:|")
    for name, measured in rates.items():
        median, spread = (
            statistics.median(measured),
            f"{min(measured):,.0f} to {max(measured):,.0f}",
        )
        print(f"| {name} | {median:,.0f} | {spread} | {ours / median:.2f}x |")

    print("\n| One of three slowed | p99, ms | With backup requests | Cut |\n|---|--:|--:|--:|")
    for name, routed in ("Direct", False), ("Through the router", True):
        pairs = [
            [p99(routed, backup, options.seconds) for backup in (False, True)] for _ in range(3)
        ]
        plain, backed = map(statistics.median, zip(*pairs))
        print(f"| {name} | {plain:.1f} | {backed:.1f} | {plain / backed:.0f}x |")


main()

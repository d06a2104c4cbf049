"""Measures the router beside the peers' relays, and what backup requests do for the slowest calls.

A relay takes the address of the service `echo`, and prints `listening on HOST:PORT`. The client and
the server are always ours, so that the relay is what differs. They share its cores, and those
in C leave it the most.
"""

from __future__ import annotations

import argparse
import contextlib
import json
import statistics
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

from bench.measuring import BIN, HERE, Load, Process, Result, drive, median, start, table

Relay = Callable[[Process], contextlib.AbstractContextManager[Process]]


@contextlib.contextmanager
def router(*peers: Process) -> Iterator[Process]:
    with tempfile.NamedTemporaryFile("w") as file:
        print("services.echo.peers =", [peer.address for peer in peers], file=file, flush=True)
        with start(BIN / "tchannel", "router", "--config", file.name) as process:
            yield process


RELAYS: dict[str, Relay] = {
    "tchannel router": router,
    "npm tchannel's relay": lambda peer: start("node", HERE / "npm/relay.js", peer.address),
    "tchannel-go's relay": lambda peer: start(BIN / "bench/go/relay", peer.address),
    "No relay": contextlib.nullcontext,
}


ENDS = {"C": BIN / "bench/c/echo", "Rust": BIN / "bench-echo"}


def forwarded(ends: Path, relay: Relay, load: Load) -> Result:
    with start(ends, "serve") as server, relay(server) as between:
        return drive([ends], load, between)


def p99(routed: bool, backup: bool, seconds: float) -> float:
    """Milliseconds, at 200 calls a second to three servers of which one takes 200 ms."""
    with contextlib.ExitStack() as stack:
        delays: list[list[str]] = [[], [], ["--delay", "200ms"]]
        peers = [stack.enter_context(start(BIN / "tchannel", "echo", *delay)) for delay in delays]
        peers = [stack.enter_context(router(*peers))] if routed else peers
        flags = [f"--peer={peer.address}" for peer in peers] + ["--backup"] * backup
        load = ["echo", "echo", "1", "--rate=200", f"--time={seconds}s", "--json"]
        report = json.loads(subprocess.check_output([BIN / "tchannel", "bench", *flags, *load]))
    return float(report["latency_ms"]["p99"])


def compare(language: str, load: Load, repeats: int) -> None:
    rounds = [
        [forwarded(ENDS[language], relay, load) for relay in RELAYS.values()]
        for _ in range(repeats)
    ]
    runs, rows = dict(zip(RELAYS, zip(*rounds))), []
    ours = median(runs["tchannel router"]).rate
    for name, results in runs.items():
        typical, rates = median(results), [result.rate for result in results]
        rate = f"{typical.rate:,.0f} ({min(rates):,.0f} to {max(rates):,.0f})"
        cpu = f"{1e6 * typical.server_cores / typical.rate:.1f}" * (name != "No relay")
        rows.append([name, rate, f"{typical.p99:,.0f}", cpu, f"{ours / typical.rate:.2f}x"])
    head = ["Calls/s (lowest to highest)", "p99, µs", "Its CPU, µs", "Ours against it"]
    table([f"{load.in_flight} in flight, ends in {language}", *head], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description="Measures the router beside the peers' relays.")
    parser.add_argument("--seconds", type=float, default=3.0)
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    for language, in_flight in ("C", 64), ("C", 256), ("Rust", 64):
        compare(language, Load(in_flight, 64, options.seconds), options.repeats)

    rows = []
    for name, routed in ("Direct", False), ("Through the router", True):
        pairs = [
            [p99(routed, backup, options.seconds) for backup in (False, True)] for _ in range(3)
        ]
        plain, backed = map(statistics.median, zip(*pairs))
        rows.append([name, f"{plain:.1f}", f"{backed:.1f}", f"{plain / backed:.0f}x"])
    table(["One of three slowed", "p99, ms", "With backup requests", "Cut"], rows)


main()

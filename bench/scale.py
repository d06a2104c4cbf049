"""Shows how the cost of a call grows with the load, in Rust. `make bench` runs this."""

from __future__ import annotations

import resource

from bench.measuring import BIN, Load, measure, median, start, table

RUST = [BIN / "bench-echo"]
CASES = {
    "64 in flight": (Load(64, 64), {}),
    "1,000 in flight": (Load(1000, 64), {}),
    "10,000 in flight": (Load(10_000, 64), {}),
    "1,000 connections, 64 in flight": (Load(64, 64), {"CONNECTIONS": "1000"}),
    "10,000 connections, 64 in flight": (Load(64, 64), {"CONNECTIONS": "10000"}),
    "100 peers, 64 in flight": (Load(64, 64), {"PEERS": "100"}),
    "1,000 peers, 64 in flight": (Load(64, 64), {"PEERS": "1000"}),
    "One body of 6 MiB": (Load(1, 6 << 20), {}),
    "One body of 60 MiB": (Load(1, 60 << 20), {}),
    "One small call": (Load(1, 64), {}),
    "The same, beside bodies of 60 MiB": (Load(1, 64), {"BESIDE_BYTES": str(60 << 20)}),
    "Handlers that compute for 200 µs": (Load(64, 64), {"WORK_MICROS": "200"}),
}


def idle_kib(connections: int) -> float:
    """What a connection that has had a call adds to a server."""
    with start(*RUST, "serve") as server:
        before, variables = server.peak_mib(), {"CONNECTIONS": str(connections)}
        with start(*RUST, "call", server.address, "0", "0", "0", "0", variables=variables):
            return 1024 * (server.peak_mib() - before) / connections


def main() -> None:
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    rounds = [[measure(RUST, *case) for case in CASES.values()] for _ in range(3)]
    rows = [
        [
            name,
            f"{1e6 / r.rate:,.1f}",
            f"{r.cpu:,.1f}",
            f"{r.p99:,.0f}",
            f"{r.server_cores:.1f}",
            f"{r.client_peak:.0f} / {r.server_peak:.0f}",
        ]
        for name, r in zip(CASES, map(median, zip(*rounds)))
    ]
    table(["", "µs a call", "CPU, µs", "p99, µs", "Server's cores", "MiB"], rows)
    for connections in 1000, 10_000:
        print(f"An idle connection among {connections:,}: {idle_kib(connections):.1f} KiB")


main()

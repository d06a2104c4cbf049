"""Measures goodput: the answers that come in time when a server is offered more than it can do.

Calls arrive at random times whatever becomes of the earlier ones, with deadlines of 100 ms. The
servers are the workers of ../interop, and gRPC servers with the same handlers.
`make bench` runs this.
"""

from __future__ import annotations

import argparse
import asyncio
import contextlib
import os
import random
import sys
import time
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from typing import NamedTuple

import grpc
from bench.measuring import BIN, HERE, Command, start, table

from tchannel import TChannel, errors, thrift

DEADLINE = 0.1
SECONDS = 3.0
TIMES = "\N{MULTIPLICATION SIGN}"
MULTIPLES = 0.5, 1, 1.5, 2, 3, 5, 10
CORES = os.cpu_count() or 1
INTEROP = HERE.parent / "interop"

#: Makes one call to an endpoint, with a body and a timeout.
Call = Callable[[str, bytes, float], Awaitable[bytes]]


class Server(NamedTuple):
    command: Command
    #: The handlers that can compute at a time.
    threads: int = 1
    protocol: str = "tchannel"


PYTHON: Command = [sys.executable, INTEROP / "python/worker.py"]
NODE: Command = ["node", INTEROP / "node/worker.mjs"]
SERVERS = {
    "grpcio": Server([sys.executable, HERE / "grpcio/worker.py"], protocol="grpc"),
    "Python": Server(PYTHON),
    "Python, pooled TTHeader": Server(PYTHON, protocol="ttheader"),
    "grpc-js": Server(["node", HERE / "grpc-js/worker.js"], protocol="grpc"),
    "Node": Server(NODE),
    "Node, pooled TTHeader": Server(NODE, protocol="ttheader"),
    "Go": Server([BIN / "interop/go/worker"], CORES),
    "C": Server([BIN / "interop/c/worker"]),
    "C, two handler threads": Server([BIN / "interop/c/worker", "handler_threads=2"], 2),
    "Rust": Server([BIN / "interop-worker"], CORES),
}


class Result(NamedTuple):
    """Shares of the capacity, of started handlers, of failed calls, and of light calls."""

    good: float
    late: float
    busy: float
    recovered: float


@contextlib.asynccontextmanager
async def connect(protocol: str, address: str) -> AsyncIterator[Call]:
    if protocol == "grpc":
        async with grpc.aio.insecure_channel(address, [("grpc.enable_http_proxy", 0)]) as stubs:
            yield lambda name, body, timeout: stubs.unary_unary(f"/worker/{name}")(
                body, timeout=timeout
            )
        return
    echo = thrift.load(HERE.parent / "cli/src/echo.thrift", service="worker").Echo.echo
    async with TChannel("load") as channel:

        async def call(name: str, body: bytes, timeout: float) -> bytes:
            if protocol == "tchannel":
                answer = channel.raw("worker", name, body, hostport=address, timeout=timeout)
            else:
                request, peer = echo(name.encode() + b" " + body), f"ttheader://{address}"
                answer = channel.thrift(request, hostport=peer, timeout=timeout)
            return bytes((await answer).body)

        yield call


async def offer(call: Call, endpoint: str, rate: float, seconds: float) -> Counter[str]:
    """Counts the calls that were answered in time, that were busy, and that failed otherwise."""

    async def one() -> str:
        deadline = time.time() + DEADLINE
        try:
            await call(endpoint, b"%d" % (deadline * 1e6), DEADLINE)
        except errors.BusyError:
            return "busy"
        except (errors.TChannelError, grpc.RpcError):
            return "failed"
        return "good" if time.time() <= deadline else "failed"

    arrivals, began, calls = random.Random(1), time.monotonic(), []
    for at in sorted(arrivals.uniform(0, seconds) for _ in range(round(rate * seconds))):
        if (wait := began + at - time.monotonic()) > 0:
            await asyncio.sleep(wait)
        calls.append(asyncio.ensure_future(one()))
    return Counter(await asyncio.gather(*calls))


async def measure(server: Server, endpoint: str, multiple: float, options: Sequence[str]) -> Result:
    capacity = 200 * (1 if endpoint == "query" else server.threads)
    with start(*server.command, *options) as process:
        async with connect(server.protocol, process.address) as call:
            await call("counts", b"?", 30)
            heavy = await offer(call, endpoint, multiple * capacity, SECONDS)
            # The last deadline has just passed. Light load counts from a second after the peak.
            await offer(call, endpoint, capacity / 4, 1 - DEADLINE)
            light = await offer(call, endpoint, capacity / 4, 1)
            started, late = map(int, (await call("counts", b"?", 60)).split())
    good, lost = heavy["good"] / (capacity * SECONDS), heavy.total() - heavy["good"]
    return Result(good, late / started, heavy["busy"] / max(lost, 1), light["good"] / light.total())


def run(
    names: Sequence[str], endpoint: str, multiples: Sequence[float], options: Sequence[str] = ()
) -> None:
    rows = []
    for name in names:
        results = {m: asyncio.run(measure(SERVERS[name], endpoint, m, options)) for m in multiples}
        shares = [*(result.good for result in results.values()), *results[3][1:]]
        rows.append([name, *(f"{share:.0%}" for share in shares)])
    details = f"At 3{TIMES}: late starts", "lost calls that were busy", "light load afterwards"
    table([" ".join([endpoint, *options]), *(f"{m}{TIMES}" for m in multiples), *details], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("servers", nargs="*", default=list(SERVERS))
    parser.add_argument("--quick", action="store_true", help="measure only three times capacity")
    arguments = parser.parse_args()
    ours = [name for name in arguments.servers if SERVERS[name].protocol != "grpc"]
    run(arguments.servers, "compute", [3] if arguments.quick else MULTIPLES)
    # In C this work has a thread for each request, which the channel does not see.
    run([name for name in ours if not name.startswith("C")], "mixed", [3])
    run(ours, "query", [3], ["max_concurrent_calls=adaptive"])


main()

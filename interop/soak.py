"""Long runs in each language, which `make soak` starts: memory stays flat, and no descriptor leaks.

Each test prints its figures.
"""

import contextlib
import os
import socket
import statistics
import struct
import sys
import time
from pathlib import Path

import pytest
from harness import BIN, DECLINED, OURS, PATIENCE, ROOT, At, Peer, Server, run
from test_limits import (
    CALL_REQ,
    CALL_RES,
    ERROR,
    INIT_REQ,
    PIECE,
    descriptors,
    sized,
    start,
    ttheader_call,
    wait_until,
)
from test_sockets import NO_ID, Client, call, frame

pytestmark = pytest.mark.timeout(1800)

CALLS, CONNECTIONS = 1_000_000, 100_000
#: Connections that come first and do not count, while heaps and caches find their size.
WARM_UP = 20_000
#: The growth that counts as flat, in bytes. No allocation is smaller than the first.
PER_CALL, PER_CONNECTION = 8, 48

# ../bench/measuring.py has their contract.
ECHO = {
    "python": [sys.executable, ROOT / "bench/python/echo.py"],
    "node": ["node", ROOT / "bench/node/echo.mjs"],
    "c": [BIN / "bench/c/echo"],
    "go": [BIN / "bench/go/ours"],
    "rust": [BIN / "bench-echo"],
}
ECHO_ENVIRONMENT = {"PYTHONPATH": str(ROOT)}


class Watch:
    """Samples of a program's resident memory and open descriptors."""

    def __init__(self, program):
        self.program, self.resident, self.descriptors = program, [], []

    def sample(self):
        pages = Path(f"/proc/{self.program.process.pid}/statm").read_text().split()[1]
        self.resident.append(int(pages) * os.sysconf("SC_PAGE_SIZE"))
        self.descriptors.append(descriptors(self.program))

    def assert_flat(self, what, count, allowed_each):
        """Compares the medians of the first and the last fifth, which garbage does not sway."""
        fifth = len(self.resident) // 5
        first, last = map(statistics.median, (self.resident[:fifth], self.resident[-fifth:]))
        each = (last - first) / (0.8 * count)
        print(
            f"{what}: {first / 2**20:.1f} to {last / 2**20:.1f} MiB, {each:+.1f} bytes each;",
            f"{self.descriptors[0]} to {self.descriptors[-1]} descriptors",
        )
        assert each < allowed_each
        assert self.descriptors[-1] <= self.descriptors[0]


def make_calls(name, server, warm_up, seconds):
    """Returns how many calls ended in that time, and a watch of each end."""
    numbers = (str(round(number)) for number in (64, 100, 1000 * warm_up, 1000 * seconds))
    with Server([*ECHO[name], "call", server.address, *numbers], ECHO_ENVIRONMENT) as client:
        # The last sample must find the client still at work.
        end, watches = time.monotonic() + warm_up + 0.95 * seconds, [Watch(client), Watch(server)]
        time.sleep(warm_up)
        while time.monotonic() < end:
            for watch in watches:
                watch.sample()
            time.sleep(seconds / 100)
        return int(client.line().split()[0]), watches


@pytest.mark.parametrize("name", ECHO)
def test_a_million_calls(name):
    with Server([*ECHO[name], "serve"], ECHO_ENVIRONMENT) as server:
        idle, seconds = descriptors(server), 5
        # The programs run for a time, so a run that falls short tells how long the next must be.
        while (result := make_calls(name, server, 3, seconds))[0] < CALLS:
            seconds *= 1.3 * CALLS / result[0]
        count, watches = result
        for end, watch in zip(["client", "server"], watches):
            watch.assert_flat(f"{name} {end}, {count:,} calls in {seconds:.0f} s", count, PER_CALL)
        wait_until(lambda: descriptors(server) <= idle)


def churn(what, program, connect):
    """Runs `connect(number)` for each short connection."""
    for number in range(WARM_UP):
        connect(number)
        if number == 0:
            # A runtime may open some descriptors for itself on first use.
            time.sleep(1)
            idle = descriptors(program)
    began, watch = time.monotonic(), Watch(program)
    for number in range(CONNECTIONS + 1):
        if number % 1000 == 0:
            wait_until(lambda: descriptors(program) <= idle)
            watch.sample()
        connect(number)
    what = f"{what}, {CONNECTIONS:,} connections in {time.monotonic() - began:.0f} s"
    watch.assert_flat(what, CONNECTIONS, PER_CONNECTION)


def reset_on_close(end):
    """A reset leaves no TIME_WAIT, in which so many connections would use up the ports."""
    end.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))


@pytest.mark.parametrize("name", OURS)
def test_short_connections_that_it_accepts(name):
    def connect(number):
        kind = number % 10
        with Client(server, handshake=kind > 2) as client:
            if kind == 1:
                client.socket.sendall(frame(INIT_REQ, 1, b"\0\2\0\0")[:10])
            elif kind == 2:
                client.socket.sendall(ttheader_call(1, b"text"))
                assert b"text" in client.input.read(int.from_bytes(client.input.read(4), "big"))
            elif kind > 2:
                # It leaves a message unfinished, or a call unanswered, or nothing.
                left = {3: start(3, PIECE[:1000]), 4: call(3, b"body")}.get(kind, b"")
                client.socket.sendall(call(2, b"body") + left)
                assert client.read()[0] == CALL_RES
            if number % 100 == 99:
                client.socket.shutdown(socket.SHUT_WR)
                assert client.input.read() == b""
            else:
                reset_on_close(client.socket)

    with Peer(name) as server:
        churn(f"{name} server", server, connect)
        server.finish()


@contextlib.contextmanager
def one_answer(listener):
    """Serves one call on the next connection, says that it takes no more, and later resets it."""
    end, _ = listener.accept()
    end.settimeout(PATIENCE)
    with end, end.makefile("rb") as input:

        def read(expected):
            size, kind, id = struct.unpack(">HBxI8x", input.read(16))
            assert kind == expected and input.read(size - 16)
            return id

        end.sendall(frame(2, read(INIT_REQ), b"\0\2\0\0"))
        notice = frame(ERROR, NO_ID, bytes([DECLINED]) + bytes(25) + sized(b"draining: once"))
        answer = bytes(27) + b"\1\2as\3raw\0" + sized(b"") * 2 + sized(b"body")
        end.sendall(notice + frame(CALL_RES, read(CALL_REQ), answer))
        reset_on_close(end)
        yield


@pytest.mark.parametrize("name", OURS)
def test_short_connections_that_it_dials(name):
    def connect(_):
        client.start_call(server, "echo")
        with one_answer(listener):
            assert client.result() == ("ok", b"", b"body")

    with socket.create_server(("127.0.0.1", 0)) as listener, Peer(name) as client:
        listener.settimeout(PATIENCE)
        server = At(f"127.0.0.1:{listener.getsockname()[1]}")
        churn(f"{name} client", client, connect)
        client.finish()


def test_the_c_tests_are_clean_under_valgrind():
    command = ["valgrind", "--error-exitcode=1", "--leak-check=full", "--log-fd=1"]
    kinds = [f"--{option}-leak-kinds=definite,indirect" for option in ("show", "errors-for")]
    environment = {**os.environ, "TCHANNEL_MALLOC": "system"}
    report = run(*command, *kinds, BIN / "bindings-c/tests/api", env=environment)
    assert "all passed" in report
    print(report)

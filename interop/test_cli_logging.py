"""The commands that serve never wait for their log, and peers cannot flood it."""

import contextlib
import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import pytest
from harness import PATIENCE, run
from mesh import TCHANNEL, Router, echo, eventually, free_port, open_url, route

from tchannel import TChannel, errors

COMMANDS = {"program": TCHANNEL, "python": Path(sys.executable).with_name("tchannel")}
#: A line for each connection that ends, which no rate limit holds back.
DEBUG = {"TCHANNEL_LOG": "debug"}


def connect(address):
    host, port = address.split(":")
    return socket.create_connection((host, int(port)), PATIENCE)


def is_listening(address):
    with contextlib.suppress(ConnectionRefusedError), connect(address):
        return True
    return False


def probe(address, count):
    """Sends stray HTTP requests, and waits for the server to hang up on each."""
    for _ in range(count):
        with connect(address) as stray, contextlib.suppress(ConnectionResetError):
            stray.sendall(b"GET / HTTP/1.1\r\nHost: localhost\r\n\r\n")
            while stray.recv(4096):
                pass


@contextlib.contextmanager
def on_a_full_pipe(*command, env=None, blocking=True):
    """Starts a server whose stdout and stderr are one pipe that is full of empty lines. Yields the
    process, its address and the pipe's reading end."""
    address, (reading, writing) = f"127.0.0.1:{free_port()}", os.pipe()
    os.set_blocking(writing, False)
    with contextlib.suppress(BlockingIOError):
        while True:
            os.write(writing, b"\n" * 4096)
    os.set_blocking(writing, blocking)
    process = subprocess.Popen(
        [*command, "--listen", address],
        stdout=writing if blocking else subprocess.DEVNULL,
        stderr=writing,
        env={**os.environ, **(env or {})},
    )
    os.close(writing)
    with open(reading) as pipe:
        try:
            eventually(lambda: is_listening(address))
            yield process, address, pipe
        finally:
            process.kill()
            process.wait()


def assert_serves(address):
    assert run(TCHANNEL, "call", "-p", address, "echo", "echo", "1") == "1\n"


@pytest.mark.parametrize("command", COMMANDS.values(), ids=COMMANDS)
def test_a_router_on_a_full_pipe_serves_and_exits(command, tmp_path):
    file, admin = tmp_path / "routes.toml", f"127.0.0.1:{free_port()}"
    with echo() as backend:
        file.write_text(route("echo", backend.address))
        with on_a_full_pipe(command, "router", "-c", file, "--admin", admin) as (router, at, _):
            probe(at, 600)
            assert_serves(at)
            with open_url(f"http://{admin}/health", timeout=PATIENCE) as health:
                assert health.read() == b"ok\n"
            router.terminate()
            assert router.wait(PATIENCE) == 0


@pytest.mark.parametrize("command", COMMANDS.values(), ids=COMMANDS)
def test_echo_on_a_full_pipe_serves_and_exits(command):
    with on_a_full_pipe(command, "echo") as (server, address, _):
        probe(address, 600)
        assert_serves(address)
        server.terminate()
        assert server.wait(PATIENCE) == 0


def test_the_reporters_warning_on_a_full_pipe_does_not_stop_the_exit():
    unreachable = {"SW_AGENT_COLLECTOR_BACKEND_SERVICES": f"127.0.0.1:{free_port()}"}
    with on_a_full_pipe(TCHANNEL, "echo", env=unreachable) as (server, address, _):
        assert_serves(address)
        server.terminate()
        assert server.wait(PATIENCE) == 0


@pytest.mark.parametrize("blocking", [True, False], ids=["blocking", "non-blocking"])
def test_queued_lines_are_written_before_the_exit(blocking):
    with on_a_full_pipe(TCHANNEL, "echo", blocking=blocking) as (server, address, pipe):
        probe(address, 40)
        server.terminate()
        log = pipe.read()
        assert log.count("HTTP") == 40 and "dropped" not in log
        assert server.wait(PATIENCE) == 0


def test_lines_that_overflow_the_queue_are_counted():
    with on_a_full_pipe(TCHANNEL, "echo", env=DEBUG) as (server, address, pipe):
        for _ in range(4000):
            with connect(address) as silent:
                silent.shutdown(socket.SHUT_WR)
                assert silent.recv(1) == b""
        server.terminate()
        log = pipe.read()
    dropped = sum(map(int, re.findall(r"(\d+) log lines were dropped while stderr was full", log)))
    # One more connection found out that the server listens.
    assert dropped > 0 and log.count(" DEBUG ") + dropped == 4001


async def test_lines_about_refused_advertisements_are_limited(tmp_path):
    body = {"services": [{"serviceName": "intruder", "cost": 0}]}
    with Router(tmp_path, "advertise.networks = []") as router:
        async with TChannel("intruder") as channel:
            for _ in range(300):
                with pytest.raises(errors.BadRequestError, match="may not advertise"):
                    await channel.json("hyperbahn", "ad", body, hostport=router.address)
        router.process.terminate()
        router.finish()
        log = router.log()
    dropped = [int(count) for count in re.findall(r"(\d+) more lines about the registry", log)]
    logged = log.count("refused an advertisement")
    assert dropped and logged <= 50 * (len(dropped) + 1) and logged + sum(dropped) == 300

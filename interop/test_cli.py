"""`tchannel echo` and `tchannel ping`."""

import re
import signal
import socket
import subprocess

import pytest
from harness import ALL, BIN, PATIENCE, Peer, Server, assert_echoes, pattern, run

TCHANNEL = BIN / "tchannel"


def fail(*arguments):
    done = subprocess.run([TCHANNEL, *arguments], capture_output=True, text=True)
    assert done.stdout == ""
    return done.returncode, done.stderr


@pytest.mark.parametrize("name", ALL)
def test_every_implementation_is_echoed_and_answers_a_ping(name):
    with Server([TCHANNEL, "echo", "--listen", "127.0.0.1:0"]) as echo, Peer(name) as peer:
        assert_echoes(peer, echo, b"headers", pattern(100_000), service="echo")
        result = peer.call_json(echo, "echo", {"k": "v"}, {"n": 1}, service="echo")
        assert result == ("ok", {"k": "v"}, {"n": 1})
        output = run(
            TCHANNEL, "ping", "-p", peer.address, "-c", "2", "-i", "1ms", "--timeout", "20s"
        )
        assert re.fullmatch(rf"(pong from {peer.address} in [\d.]+ ms\n){{2}}", output)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_echo_cleanly(number):
    with Server([TCHANNEL, "echo"]) as echo:
        assert echo.address.startswith("127.0.0.1:")
        echo.process.send_signal(number)
        assert echo.process.wait(PATIENCE) == 0 and echo.log() == ""


def test_failures_have_tcurls_exit_codes_and_name_the_cause():
    with socket.create_server(("127.0.0.1", 0)) as silent:
        address = f"127.0.0.1:{silent.getsockname()[1]}"
        code, message = fail("ping", address, "--timeout", "100")
        assert code == 1 and f"the ping to {address} timed out after 100 ms" in message
        code, message = fail("echo", "--listen", address)
        assert code == 7 and f"cannot listen on {address}" in message
    code, message = fail("ping", address)
    assert code == 7 and f"cannot connect to {address}" in message
    code, message = fail("ping", "4040")
    assert code == 125 and "expected host:port" in message

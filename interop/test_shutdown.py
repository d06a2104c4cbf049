"""Restarts and connection limits, through each language's own API and its example server."""

import asyncio
import contextlib
import os
import re
import signal
import socket
import sys
from pathlib import Path

import pytest
from harness import BIN, OURS, PATIENCE, ROOT, At, Peer, Server, assert_echoes
from mesh import MEMBERS, Authority, Member, eventually, soon
from test_sockets import Client, call

from tchannel import TChannel, errors, thrift

META = thrift.load(ROOT / "core/src/channel/meta.thrift", service="peer")
SIMPLE = thrift.load(ROOT / "interop/simple.thrift", service="peer")
#: Milliseconds that no test outlasts.
FOREVER = 3_600_000
#: Six times what the rate limit lets through in one window.
FLOOD = 400
CALL_RES = 0x04
RELEASE = Path(os.getenv("CARGO_TARGET_DIR", ROOT / "target")) / "release"
EXAMPLES = {
    "python": [sys.executable, ROOT / "examples/python/server.py"],
    "node": ["node", ROOT / "examples/node/server.mjs"],
    "c": [BIN / "examples/c/server"],
    "go": [BIN / "examples/go/server"],
    "rust": [RELEASE / "example-server"],
}
each_language = pytest.mark.parametrize("name", OURS)


def start(name: str, **options: int) -> Peer:
    words = " ".join(f"{option}={value}" for option, value in options.items())
    return Peer(name, env={"PEER_OPTIONS": words})


def connect(server: Server) -> socket.socket:
    host, port = server.address.split(":")
    return socket.create_connection((host, int(port)), PATIENCE)


def refuses(server: Server) -> bool:
    try:
        connect(server).close()
    except (ConnectionRefusedError, ConnectionResetError):
        return True
    return False


def wait_for_hang_up(link: socket.socket) -> None:
    with contextlib.suppress(ConnectionResetError):
        while link.recv(4096):
            pass


def start_closing(peer: Peer, timeout: int | str = "-") -> None:
    peer.send("close", timeout)
    assert peer.result()[0] == "ok"


async def until_unready(client: TChannel) -> None:
    question = META.Meta.health(META.HealthRequest(type=META.HealthRequestType.TRAFFIC))
    while (await client.thrift(question)).body.ok:
        await asyncio.sleep(0.01)


def assert_some_lines_were_dropped(server: Server, pattern: str) -> None:
    eventually(lambda: "more log lines were dropped" in server.log())
    assert 0 < len(re.findall(pattern, server.log())) < FLOOD


@each_language
async def test_a_channel_serves_and_calls_during_its_delay_until_closed_again(name: str) -> None:
    with start(name, shutdown_delay=FOREVER) as peer, start("rust") as other:
        async with TChannel("client", known_peers=[peer.address]) as client:
            start_closing(peer)
            await until_unready(client)
        for address in peer.address, f"ttheader://{peer.address}":
            async with TChannel("newcomer", known_peers=[address]) as newcomer:
                nested = await newcomer.thrift(SIMPLE.Fleet.Act(other.address))
                assert nested.body.count(",") == 5
        assert_echoes(peer, At(other.address), b"h", b"body")
        assert peer.events.empty()

        start_closing(peer, 0)
        peer.expect_event("closed")
        peer.expect_event("closed")
        assert refuses(peer)
        peer.finish()


@each_language
@pytest.mark.parametrize("delay", [0, 200])
async def test_the_listener_closes_after_the_delay_while_calls_run(name: str, delay: int) -> None:
    with start(name, shutdown_delay=delay) as peer:
        async with TChannel("client", known_peers=[peer.address]) as client:
            running = asyncio.create_task(client.raw("peer", "hang", timeout=1000))
            await asyncio.to_thread(peer.expect_event, "hang")
            start_closing(peer)
            await soon(lambda: refuses(peer))
            with pytest.raises(errors.DeclinedError):
                await client.raw("peer", "echo", hostport=peer.address)
            assert not running.done() and peer.events.empty()
            running.cancel()
            events = {await asyncio.to_thread(peer.events.get, timeout=PATIENCE) for _ in range(2)}
            assert events == {"event cancelled", "event closed"}


@each_language
async def test_the_delay_leaves_running_calls_half_of_a_given_time(name: str) -> None:
    with start(name, shutdown_delay=FOREVER) as peer:
        async with TChannel("client", known_peers=[peer.address]) as client:
            running = asyncio.create_task(client.raw("peer", "hang", timeout=1000))
            await asyncio.to_thread(peer.expect_event, "hang")
            start_closing(peer, 6000)
            await soon(lambda: refuses(peer))
            assert not running.done() and peer.events.empty()
            running.cancel()


@each_language
def test_a_silent_connection_outlives_the_handshake_timeout(name: str) -> None:
    with (
        start(name, handshake_timeout=1000, first_byte_timeout=FOREVER) as peer,
        connect(peer) as silent,
        connect(peer) as stalled,
    ):
        # The later connection is the clock: it has begun a handshake, and is cut off.
        stalled.sendall(b"\0")
        wait_for_hang_up(stalled)
        # A framed Thrift call of `Simple`, which has no arguments.
        message = b"\x80\x01\0\x01\0\0\0\x06Simple\0\0\0\x01\0"
        silent.sendall(len(message).to_bytes(4, "big") + message)
        assert b"boom" in silent.recv(4096)


@each_language
@pytest.mark.parametrize("option", ["first_byte_timeout", "handshake_timeout"])
def test_a_silent_connection_is_closed_after_the_given_time(name: str, option: str) -> None:
    with start(name, **{option: 100}) as peer, connect(peer) as silent:
        wait_for_hang_up(silent)
        assert eventually(lambda: option in peer.log())


def test_a_handshake_timeout_set_to_its_default_limits_silence_in_rust() -> None:
    with start("rust", handshake_timeout=5000) as peer, connect(peer) as silent:
        assert silent.recv(1) == b""


@each_language
def test_past_max_connections_the_longest_silent_one_goes(name: str) -> None:
    with (
        start(name, max_connections=2) as peer,
        Client(peer) as first,
        Client(peer) as second,
        Client(peer) as third,
    ):
        wait_for_hang_up(first.socket)
        for client in second, third:
            client.socket.sendall(call(2, b"body"))
            assert client.read()[:2] == (CALL_RES, 2)


# A handler in C cannot throw.
@pytest.mark.parametrize("name", ["python", "node", "go", "rust"])
async def test_the_lines_of_failed_handlers_are_rate_limited(name: str) -> None:
    with start(name) as peer:
        async with TChannel("client", known_peers=[peer.address]) as client:
            calls = (client.raw("peer", "throw", "oops") for _ in range(FLOOD))
            failures = await asyncio.gather(*calls, return_exceptions=True)
        assert {type(failure) for failure in failures} == {errors.UnexpectedError}
        start_closing(peer)
        assert_some_lines_were_dropped(peer, "peer::throw failed|a handler panicked")


@each_language
def test_the_lines_of_failed_tls_handshakes_are_rate_limited(name: str, tmp_path: Path) -> None:
    with Member([*MEMBERS[name], *Authority(tmp_path).issue("127.0.0.1")]) as member:
        for _ in range(FLOOD):
            with connect(member) as link:
                link.sendall(b"GET / HTTP/1.1\r\n\r\n")
                wait_for_hang_up(link)
        assert_some_lines_were_dropped(member, r".*(?:TLS|SSL|tls).*")


@each_language
async def test_an_example_server_drains_on_sigterm(name: str) -> None:
    with Server(EXAMPLES[name]) as server:
        async with TChannel("client", known_peers=[server.address]) as client:
            await client.ping()
            calls = [asyncio.create_task(client.raw("slow", "echo", "hi")) for _ in range(8)]
            # The calls start, and then a later one's error shows that the server has read them.
            await asyncio.sleep(0)
            with pytest.raises(errors.BadRequestError):
                await client.raw("slow", "missing")
            server.process.send_signal(signal.SIGTERM)
            assert [response.body for response in await asyncio.gather(*calls)] == [b"hi"] * 8
        assert await asyncio.to_thread(server.process.wait, PATIENCE) == 0, server.log()

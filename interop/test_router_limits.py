"""The router with a frozen backend, with too many connections, and in a restart."""

import asyncio
import contextlib
import json
import signal
import urllib.error

import pytest
from harness import PATIENCE, ROOT
from mesh import Router, echo, route, soon

from tchannel import TChannel, errors, thrift


def ejected(router):
    return [row["peer"] for row in json.loads(router.get("/routes"))["echo"] if row["set_aside"]]


def is_unready(router):
    try:
        router.get("/health")
    except urllib.error.HTTPError as error:
        with error:
            return error.code == 503
    return False


async def call_on_a_new_connection(router):
    async with TChannel("client", known_peers=[router.address]) as client:
        assert (await client.raw("echo", "echo", b"x")).body == b"x"


@pytest.mark.parametrize("protocol", ["", "ttheader://"])
async def test_a_frozen_backend_is_ejected_despite_short_deadlines(protocol, tmp_path):
    method = thrift.load(ROOT / "cli/src/echo.thrift", service="echo").Echo.echo
    with echo() as frozen, echo() as good:
        peers = [protocol + backend.address for backend in (frozen, good)]
        with Router(tmp_path, route("echo", *peers)) as router:
            async with TChannel("client", known_peers=[router.address]) as client:

                async def call(timeout):
                    return (await client.thrift(method(b"x"), timeout=timeout, retry_on="n")).body

                async def call_until_ejected(expected):
                    async with asyncio.timeout(PATIENCE):
                        while ejected(router) != expected:
                            with contextlib.suppress(errors.TChannelError):
                                await call(0.02)

                for _ in range(10):
                    await call(PATIENCE)
                frozen.process.send_signal(signal.SIGSTOP)
                await call_until_ejected(peers[:1])
                # A call that went to the frozen backend would never be answered.
                assert [await call(PATIENCE) for _ in range(200)] == [b"x"] * 200
                frozen.process.send_signal(signal.SIGCONT)
                await call_until_ejected([])


async def test_a_router_forwards_during_shutdown_delay_until_a_second_signal(tmp_path):
    with echo() as backend:
        config = route("echo", backend.address) + "[options]\nshutdown_delay = '10m'"
        with Router(tmp_path, config) as router:
            assert not is_unready(router)
            router.process.terminate()
            await soon(lambda: is_unready(router))
            for _ in range(5):
                await call_on_a_new_connection(router)
            router.process.terminate()
            router.finish()


async def test_a_router_drains_when_shutdown_delay_is_over(tmp_path):
    with echo("--delay", "2s") as backend:
        config = route("echo", backend.address) + "[options]\nshutdown_delay = '200ms'"
        with Router(tmp_path, config) as router:
            running = asyncio.ensure_future(call_on_a_new_connection(router))
            await soon(lambda: '"calls": 1' in router.get("/routes"))
            router.process.terminate()
            await running
            router.finish()


async def test_first_byte_timeout_closes_a_silent_connection(tmp_path):
    with Router(tmp_path, "[options]\nfirst_byte_timeout = '100ms'") as router:
        reader, writer = await asyncio.open_connection(*router.address.split(":"))
        assert await asyncio.wait_for(reader.read(), PATIENCE) == b""
        writer.close()


async def test_max_connections_makes_room_for_a_caller(tmp_path):
    with echo() as backend:
        config = route("echo", backend.address) + "[options]\nmax_connections = 3"
        with Router(tmp_path, config) as router:
            silent = [await asyncio.open_connection(*router.address.split(":")) for _ in range(3)]
            await soon(lambda: "tchannel_router_connections 3\n" in router.get("/metrics"))
            await call_on_a_new_connection(router)
            assert await asyncio.wait_for(silent[0][0].read(), PATIENCE) == b""
            assert [reader.at_eof() for reader, _ in silent] == [True, False, False]
            await soon(lambda: "longest silent of max_connections (3)" in router.log())
            for _, writer in silent:
                writer.close()

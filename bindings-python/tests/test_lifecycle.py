"""Making, starting and closing channels."""

import asyncio
import gc
import os
import socket
import threading

import pytest
import uvloop

from tchannel import TChannel, errors, singleton


async def test_close_drains_and_a_restarted_server_is_found_again(server, client):
    running = asyncio.create_task(client.raw("svc", "hold"))
    held = await server.held.get()
    closing = asyncio.create_task(server.close())
    await asyncio.sleep(0)
    for _ in range(2):
        with pytest.raises(errors.DeclinedError, match="draining"):
            await client.raw("svc", "echo")
    held.release.set()
    assert (await running).body == b"released"
    await closing
    assert server.is_closed() and not server.is_listening()
    with pytest.raises(errors.DeclinedError, match="closed"):
        await server.ping(server.hostport)
    with pytest.raises(errors.NetworkError, match="Connection refused"):
        await client.ping()
    async with TChannel("svc", server.hostport) as restarted:
        restarted.listen()
        assert await client.ping() > 0


async def test_listen_is_refused_during_a_drain(server, client):
    running = asyncio.create_task(client.raw("svc", "hold"))
    held = await server.held.get()
    closing = [asyncio.create_task(channel.close()) for channel in (server, client)]
    await asyncio.sleep(0)
    for channel in server, client:
        with pytest.raises(errors.DeclinedError, match=f"the channel {channel.name} is closed"):
            channel.listen()
        assert not channel.is_listening()
    assert not any(task.done() for task in closing)
    held.release.set()
    assert (await running).body == b"released"
    await asyncio.gather(*closing)


async def test_a_handler_closes_its_own_channel(server, client):
    server.raw.register("quit")(lambda request: server.close())
    serving = asyncio.create_task(server.serve_forever())
    await client.raw("svc", "quit")
    await serving


async def test_a_name_is_resolved_off_the_loop(server, client, monkeypatch):
    resolve, release = socket.getaddrinfo, threading.Event()

    def slow(host, *args, **kwargs):
        assert host == "slow.test" and release.wait(30)
        return resolve("127.0.0.1", *args, **kwargs)

    monkeypatch.setattr(socket, "getaddrinfo", slow)
    waiting = asyncio.create_task(client.raw("svc", "echo", hostport=f"slow.test:{server.port}"))
    await client.raw("svc", "echo")
    assert not waiting.done()
    release.set()
    await waiting


@pytest.mark.parametrize("run", [asyncio.run, uvloop.run])
@pytest.mark.parametrize("hostport", [None, "[::1]:0", "localhost:0"])
def test_listen_comes_before_the_loop_and_close_frees_every_descriptor(run, hostport):
    run(asyncio.sleep(0))
    gc.collect()  # What earlier tests left must not be closed meanwhile.
    before = len(os.listdir("/dev/fd"))
    channel, body = TChannel("svc", hostport), bytes(8_000_000)
    channel.raw.register("echo")(lambda request: request.body)
    channel.listen()
    assert channel.port > 0

    async def main():
        async with channel:
            return await channel.raw("svc", "echo", body, hostport=channel.hostport)

    assert run(main()).body == body
    assert len(os.listdir("/dev/fd")) == before


async def test_a_channel_goes_from_a_closed_loop_to_the_next_but_not_between_running_ones(server):
    channel = TChannel("client", known_peers=[server.hostport])
    for _ in range(2):
        await asyncio.to_thread(asyncio.run, channel.raw("svc", "echo"))
    async with channel:
        with pytest.raises(RuntimeError, match="another event loop"):
            await asyncio.to_thread(asyncio.run, channel.raw("svc", "echo"))


async def test_misuse_is_an_error(server):
    for error, cause, action in [
        (errors.ServiceNameIsRequiredError, "service name", lambda: TChannel("")),
        (ValueError, 'unknown option "max_size"', lambda: TChannel("a", max_size=1)),
        (ValueError, "drain_timeout must be a time", lambda: TChannel("a", drain_timeout=-1)),
        (ValueError, "expected host:port", lambda: TChannel("a", "4040")),
        (ValueError, "invalid peer", lambda: TChannel("a", known_peers=["a"])),
        (TypeError, "not one string", lambda: TChannel("a", known_peers="a:1")),
        (ValueError, "16384 fit", lambda: server.raw.register("x" * 20_000)(print)),
        (OSError, f"cannot listen on {server.hostport}", TChannel("a", server.hostport).listen),
        (errors.AlreadyListeningError, server.hostport, lambda: server.listen(server.port - 1)),
    ]:
        with pytest.raises(error, match=cause):
            action()
    with pytest.raises(errors.NoAvailablePeerError):
        await server.raw("svc", "echo")


async def test_the_singleton_is_one_channel_for_each_thread():
    with pytest.raises(errors.SingletonNotPreparedError):
        singleton.TChannel.get_instance()
    singleton.TChannel.prepare("mine")
    ours = singleton.TChannel.get_instance()
    assert ours.name == "mine" and singleton.TChannel.get_instance() is ours
    assert await asyncio.to_thread(singleton.TChannel.get_instance) is not ours
    singleton.TChannel.reset()


@pytest.mark.parametrize("run", [asyncio.run, uvloop.run])
def test_a_loop_that_ends_takes_its_sockets_along(run):
    run(asyncio.sleep(0))
    gc.collect()  # What earlier tests left must not be closed meanwhile.
    before = len(os.listdir("/dev/fd"))
    channel = TChannel("svc")
    channel.listen()
    for _ in range(2):
        run(channel.ping(channel.hostport))
        assert len(os.listdir("/dev/fd")) == before + 1
    run(channel.close())
    assert len(os.listdir("/dev/fd")) == before

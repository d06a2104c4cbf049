"""Where the Uber implementations differ. One front end is enough: this is the engine's work."""

import asyncio
import itertools
import signal
from types import SimpleNamespace

import pytest
from harness import DECLINED, OURS, UBER, Peer, assert_echoes, pattern

from tchannel import Response, TChannel, errors, status, thrift

CHECKSUMS = ["none", "crc32", "crc32c", "farmhash"]


@pytest.mark.parametrize("name", UBER)
@pytest.mark.parametrize("checksum", CHECKSUMS)
def test_we_call_with_every_checksum(name, checksum):
    with Peer("python", checksum) as client, Peer(name) as server:
        for body in (b"", b"\x80\xff", pattern(10), pattern(200_000)):
            assert_echoes(client, server, b"hd", body)


@pytest.mark.parametrize("checksum", CHECKSUMS)
def test_npm_calls_with_every_checksum(checksum):
    with Peer("npm", checksum) as client, Peer("rust") as server:
        for body in (b"", b"\x80\xff", pattern(10), pattern(200_000)):
            assert_echoes(client, server, b"hd", body)


@pytest.mark.parametrize("name", UBER)
def test_headers_that_end_around_a_frame_boundary(name):
    refused = 0
    with Peer("rust") as ours, Peer(name) as theirs:
        for client, server in ((ours, theirs), (theirs, ours)):
            for length, body in itertools.product(range(65_440, 65_485), (b"", b"body")):
                result = client.call(server, "echo", pattern(length), body)
                if result != ("ok", pattern(length), body):
                    assert "the message ends in arg2" in result.message, length
                    refused += 1
    # npm tchannel leaves out arg3 when arg2 leaves less than two bytes of a frame. Taking that for
    # an empty body would lose data: two lengths, two bodies, and its requests and its responses.
    assert refused == (8 if name == "npm" else 0)


async def test_tchannel_go_gets_an_application_error_that_is_no_object():
    async with TChannel("peer") as channel:
        channel.json.register("fail")(lambda request: Response("boom", status=status.FAILED))
        channel.listen()
        with Peer("tchannel-go") as client:
            server = SimpleNamespace(address=channel.hostport)
            result = await asyncio.to_thread(client.call_json, server, "fail", {}, {})
    assert result == ("failed", {}, {"type": "error", "message": "boom"})


@pytest.mark.parametrize("name", UBER)
async def test_keepalive_keeps_a_live_peer_and_finds_a_stopped_one(name):
    with Peer(name) as server:
        async with TChannel("client", keepalive_interval=0.05, keepalive_timeout=1) as channel:
            hanging = asyncio.create_task(channel.raw("peer", "hang", hostport=server.address))
            await asyncio.sleep(1.5)
            assert not hanging.done()
            server.process.send_signal(signal.SIGSTOP)
            with pytest.raises(errors.NetworkError, match="keepalive_timeout"):
                await hanging


@pytest.mark.parametrize("name", UBER)
async def test_a_draining_server_declines_new_calls_and_finishes_running_ones(name):
    channel, release = TChannel("peer"), asyncio.Event()
    channel.listen()
    server = SimpleNamespace(address=channel.hostport)
    started = asyncio.Queue()

    @channel.raw.register
    async def hold(request):
        started.put_nowait(None)
        await release.wait()
        return b"finished"

    with Peer(name) as running, Peer(name) as late:
        await asyncio.to_thread(late.call, server, "connect")
        running.start_call(server, "hold")
        await started.get()
        closing = asyncio.create_task(channel.close())
        await asyncio.sleep(0)
        declined = await asyncio.to_thread(late.call, server, "hold")
        # Once npm tchannel has read our notice, it refuses the call itself.
        assert declined.code == DECLINED or "remote draining" in declined.message
        release.set()
        await closing
        assert running.result() == ("ok", b"", b"finished")


@pytest.mark.parametrize("name", ["pypi", "tchannel-go", *OURS])
async def test_we_read_the_health_of(name):
    with Peer(name) as server:
        async with TChannel("client") as channel:
            response = await channel.thrift(thrift.meta("peer", server.address).Meta.health())
            assert response.body.ok
            if name in OURS:
                offered = await channel.thrift(thrift.meta("peer", server.address).Meta.thriftIDL())
                assert offered.body.entryPoint == "simple.thrift"

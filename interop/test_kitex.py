"""What the engine does alike for every language, between our Python and Kitex or Volo."""

import asyncio
import contextlib
import time
from pathlib import Path

import pytest
from harness import PATIENCE, ROOT, At, Peer

from tchannel import Response, TChannel, errors, thrift

idl = thrift.load(ROOT / "interop/simple.thrift", service="peer")
Simple, Fleet = idl.SimpleService, idl.Fleet


def data(number=0, text=""):
    return idl.Data(True, text, number)


@contextlib.asynccontextmanager
async def joined(name="kitex", mode="ttheader", url="ttheader://{}"):
    with Peer(name, mode) as peer:
        async with TChannel("peer", known_peers=[url.format(peer.address)]) as channel:
            channel.listen()
            yield channel, peer


async def in_turn(peer, channel, *command):
    return await asyncio.to_thread(peer.fleet, At(channel.hostport), *command)


@pytest.mark.parametrize(
    ("name", "mode", "url"),
    [
        ("kitex", "default", "ttheader://{}"),
        ("kitex", "default", "ttheader://{}?unframed"),
        ("kitex", "default", "buffered://{}"),
        ("kitex", "crc32c", "ttheader://{}?unframed&crc32c"),
        ("kitex", "mux", "ttheader://{}?multiplex"),
        ("volo", "default", "ttheader://{}?unframed"),
        ("volo", "default", "framed://{}"),
        ("volo", "multiplex", "ttheader://{}?multiplex"),
    ],
)
async def test_concurrent_calls_get_their_own_answers(name, mode, url):
    async with joined(name, mode, url) as (channel, _):
        calls = [channel.thrift(Simple.Call(data(at)), timeout=20) for at in range(500)]
        assert [response.body.i3 for response in await asyncio.gather(*calls)] == [*range(500)]


@pytest.mark.parametrize(
    ("name", "mode"), [("kitex", "default"), ("kitex", "ttheader"), ("volo", "default")]
)
async def test_calls_go_on_after_an_unknown_method(name, mode):
    async with joined(name, mode) as (channel, _):
        for _ in range(20):
            with pytest.raises(errors.BadRequestError):
                await channel.call("thrift", "peer", "SimpleService::Missing", None, b"\0")
            assert (await channel.thrift(Simple.Call(data(1)))).body.i3 == 1


@pytest.mark.parametrize(("name", "mode"), [("kitex", "ttheader"), ("volo", "default")])
async def test_our_unknown_method_has_its_exception_type(name, mode):
    async with joined(name, mode) as (channel, peer):
        failure = await in_turn(peer, channel, "Act", "origin")
        assert failure.code == 1 and "Fleet::Act" in failure.message


async def test_a_header_value_may_be_any_bytes():
    async with joined() as (channel, _):
        headers = {"key": bytes(range(256)).decode(errors="surrogateescape")}
        assert (await channel.thrift(Simple.Call(data()), headers)).headers == headers


async def test_protobuf():
    async with joined() as (channel, kitex):
        note = b"\x0a\x02hi"
        assert (await channel.protobuf("peer", "Notes::Repeat", note)).body == note
        with pytest.raises(errors.UnexpectedError, match="throw"):
            await channel.protobuf("peer", "Notes::Repeat", b"\x0a\x05throw")

        @channel.protobuf.register("Notes::Repeat")
        def repeat(request):
            if request.body.endswith(b"refuse"):
                raise errors.BusinessError(404, "gone", {"k": "v"})
            if request.body.endswith(b"busy"):
                raise errors.BusyError("try later")
            return request.body

        assert await in_turn(kitex, channel, "Repeat", "hi") == ("ok", "hi")
        assert await in_turn(kitex, channel, "Repeat", "refuse") == ("failed", "404 gone v")
        assert "try later" in (await in_turn(kitex, channel, "Repeat", "busy")).message


async def collect(channel, method, items):
    return [item.i3 async for item in (await channel.thrift.stream(method, items)).body]


async def test_streams_from_the_client_alone_and_from_the_server_alone():
    async with joined() as (channel, kitex):
        assert await collect(channel, Simple.Sum, map(data, range(100))) == [4950]
        assert await collect(channel, Simple.Count, [data(100)]) == [*range(100)]

        @channel.thrift.register_stream(Simple, method="Sum")
        async def total(request):
            yield data(sum([item.i3 async for item in request.body]))

        @channel.thrift.register_stream(Simple, method="Count")
        async def count(request):
            async for end in request.body:
                for at in range(end.i3):
                    yield data(at)
            if end.i3 == 3:
                raise errors.BusinessError(404, "gone", {"k": "v"})
            if end.i3 == 4:
                raise errors.BusyError("try later")

        assert await in_turn(kitex, channel, "Sum", 100) == ("ok", "4950")
        assert await in_turn(kitex, channel, "Count", 100) == ("ok", "100")
        assert await in_turn(kitex, channel, "Count", 3) == ("failed", "404 gone v")
        assert "try later" in (await in_turn(kitex, channel, "Count", 4)).message


async def test_a_stream_ends_with_an_error_or_is_cancelled():
    async def endless():
        yield data()
        await asyncio.Event().wait()

    async with joined() as (channel, kitex):
        for before in ([], [data()]):
            with pytest.raises(errors.BusinessError, match="404"):
                await collect(channel, Simple.Mirror, [*before, data(text="refuse")])
            with pytest.raises(errors.UnexpectedError, match="throw"):
                await collect(channel, Simple.Mirror, [*before, data(text="throw")])
        response = await channel.thrift.stream(Simple.Mirror, endless())
        await response.body.aclose()
        await asyncio.to_thread(kitex.expect_event, "cancelled")
        assert await collect(channel, Simple.Mirror, [data(5)]) == [5]


@pytest.mark.parametrize(
    ("mode", "url"), [("ttheader", "ttheader://{}"), ("mux", "ttheader://{}?multiplex")]
)
async def test_a_call_outlives_the_drain_of_kitex(mode, url):
    async with joined("kitex", mode, url) as (channel, kitex):
        call = asyncio.ensure_future(channel.thrift(Fleet.Act("linger")))
        await asyncio.to_thread(kitex.expect_event, "linger")
        kitex.process.terminate()
        assert (await call).body == "done"


@pytest.mark.parametrize(
    ("name", "mode"),
    [("kitex", "ttheader"), ("kitex", "mux"), ("volo", "default"), ("volo", "multiplex")],
)
async def test_a_call_outlives_our_drain(name, mode):
    async with joined(name, mode) as (channel, peer):
        closing = []

        @channel.thrift.register(Fleet, method="Act")
        async def act(request):
            closing.append(asyncio.ensure_future(channel.close()))
            await asyncio.sleep(0.1)
            return Response("done")

        assert await in_turn(peer, channel, "Act", "linger") == ("ok", "done")
        await closing[0]


def block_until_a_request_waits(port):
    """Keeps the event loop from running until a connection to `port` has unread bytes."""
    deadline = time.monotonic() + PATIENCE
    while time.monotonic() < deadline:
        for line in Path("/proc/net/tcp").read_text().splitlines()[1:]:
            _, local, _, state, queues, *_ = line.split()
            is_ours = local.endswith(f":{port:04X}") and state == "01"
            if is_ours and int(queues.split(":")[1], 16):
                return
        time.sleep(0.005)
    raise AssertionError("no request arrived")


@pytest.mark.parametrize("mode", ["default", "ttheader"])
async def test_a_call_that_crosses_our_drain_on_a_pooled_connection_is_served(mode):
    async with joined("kitex", mode) as (channel, peer):
        channel.thrift.register(Fleet, method="Act")(lambda request: "done")
        assert await in_turn(peer, channel, "Act", "first") == ("ok", "done")

        peer.send("fleet", channel.hostport, "Act", 20_000, "second")
        block_until_a_request_waits(channel.port)
        await channel.close()
        assert await asyncio.to_thread(peer.result) == ("ok", b"", b"done")

"""Streams over real sockets. Those across languages, and the 2 GiB one, are in interop/."""

import asyncio
import gc
import itertools
from pathlib import Path

import pytest

from tchannel import Response, TChannel, errors, status, thrift

kv = thrift.load(Path(__file__).parents[2] / "core/tests/idl/kv.thrift", service="svc")


@pytest.fixture
def ended(server):
    """Serves `endless`, and is set once that handler's generator has been closed."""
    event = asyncio.Event()

    @server.raw.register_stream
    async def endless(request):
        try:
            while True:
                yield bytes(10_000)
        finally:
            event.set()

    return event


async def test_the_two_sides_take_turns(server, client):
    @server.raw.register_stream("upper")
    async def upper(request):
        async for chunk in request.body:
            yield chunk.upper()

    lines = asyncio.Queue()

    async def upload():
        while line := await lines.get():
            yield line

    response = await client.raw.stream("svc", "upper", upload())
    for line in ("one", "two"):
        lines.put_nowait(line)
        assert await response.body.__anext__() == line.upper().encode()
    lines.put_nowait(None)
    assert await response.body.read() == b""


@pytest.mark.parametrize("how", ["close", "drop", "cancel"])
async def test_giving_up_a_response_ends_its_handler(client, ended, how):
    async def read():
        response = await client.raw.stream("svc", "endless")
        async with response.body as body:
            async for _ in body:
                begun.set()

    if how == "cancel":
        begun = asyncio.Event()
        task = asyncio.create_task(read())
        await begun.wait()
        task.cancel()
    elif how == "close":
        response = await client.raw.stream("svc", "endless")
        await response.body.aclose()
        with pytest.raises(errors.CanceledError):
            await response.body.read()
    else:
        await client.raw.stream("svc", "endless")
        gc.collect()
    await ended.wait()


async def test_read_has_a_limit(client, ended):
    response = await client.raw.stream("svc", "endless")
    with pytest.raises(errors.UnexpectedError, match="longer than 50000 bytes"):
        await response.body.read(50_000)
    await ended.wait()


async def test_what_the_request_body_raises_reaches_the_caller(server, client):
    seen = asyncio.Queue()

    @server.raw.register_stream
    async def count(request):
        try:
            await request.body.read()
            seen.put_nowait("complete")
        except asyncio.CancelledError:
            seen.put_nowait("cancelled")
            raise

    async def upload():
        yield b"some"
        await asyncio.sleep(0.05)
        raise OSError("disk")

    with pytest.raises(OSError, match="disk"):
        await client.raw.stream("svc", "count", upload())
    assert await seen.get() == "cancelled"
    with pytest.raises(TypeError, match="a chunk must be bytes or str, not int"):
        await client.raw.stream("svc", "count", [1])
    with pytest.raises(TypeError, match="unknown option 'peer'"):
        client.raw.stream("svc", "count", peer="a:1")


async def test_an_early_answer_stops_the_upload(server, client):
    server.raw.register_stream("refuse")(lambda request: Response("no", status=status.FAILED))
    closed = asyncio.Event()

    async def upload():
        try:
            for _ in itertools.count():
                yield bytes(1000)
        finally:
            closed.set()

    response = await client.raw.stream("svc", "refuse", upload())
    assert (response.status, response.body) == (status.FAILED, b"no")
    await closed.wait()


async def test_a_handler_that_ignores_the_request_still_answers(server, client):
    @server.raw.register_stream
    async def deaf(request):
        yield "heard nothing"

    response = await client.raw.stream("svc", "deaf", itertools.repeat(bytes(60_000)))
    assert await response.body.read() == b"heard nothing"


async def test_calls_of_a_generator_outlast_the_timeout_and_end_with_it(server, client):
    @server.raw.register_stream
    async def relay(request):
        await asyncio.sleep(0.6)
        yield (await server.raw("svc", "echo", "late", hostport=server.hostport)).body
        await server.raw("svc", "hold", hostport=server.hostport)

    response = await client.raw.stream("svc", "relay", timeout=0.5)
    assert await response.body.__anext__() == b"late"
    held = await server.held.get()
    await response.body.aclose()
    assert await held.cancelled()


async def test_a_stream_on_another_channel_ends_with_its_parent(server, client, ended):
    async with TChannel("other", known_peers=[server.hostport]) as other:
        kept = asyncio.Queue()

        @server.raw.register
        async def parent(request):
            kept.put_nowait(await other.raw.stream("svc", "endless"))
            await asyncio.Event().wait()

        call = asyncio.create_task(client.raw("svc", "parent"))
        response = await kept.get()
        call.cancel()
        await ended.wait()
        with pytest.raises(errors.CanceledError):
            await response.body.read()


async def test_thrift_items_headers_and_exceptions(server, client):
    @server.thrift.register_stream(kv.KeyValue)
    async def scan(request):
        if request.headers.get("key") == "none":
            raise kv.shared.NotFound("none")
        return Response((f"{point.x},{point.y}" async for point in request.body), request.headers)

    method = kv.KeyValue.scan
    response = await client.thrift.stream(method, [kv.Point(1, 2), kv.Point(3)], {"key": "a"})
    assert ([text async for text in response.body], response.headers) == (
        ["1,2", "3,-1"],
        {"key": "a"},
    )
    with pytest.raises(kv.shared.NotFound):
        await client.thrift.stream(method, [], {"key": "none"})
    with pytest.raises(thrift.InvalidValueError, match=r"Point\.x"):
        await (await client.thrift.stream(method, [kv.Point("x")])).body.__anext__()
    with pytest.raises(errors.BadRequestError, match="cut short"):
        await client.call("sthrift", "svc", method.endpoint, None, b"\0\0\0\x01\x08")
    with pytest.raises(thrift.InvalidValueError, match="KeyValue::get cannot be streamed"):
        client.thrift.stream(kv.KeyValue.get, [])


async def test_a_thrift_handler_may_return_one_item(server, client):
    @server.thrift.register_stream(kv.KeyValue)
    async def scan(request):
        return str(sum([point.x async for point in request.body]))

    response = await client.thrift.stream(kv.KeyValue.scan, map(kv.Point, range(5)))
    assert [text async for text in response.body] == ["10"]

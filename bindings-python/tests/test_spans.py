"""Spans of the program's own. Those across languages, and reporting, are in interop/."""

import asyncio
import json

import pytest

from tchannel import TChannel, errors, http, sync, tracing


@pytest.fixture
def recorded(tmp_path):
    """Gives each segment as the names of its spans, with their parents' ids."""
    file = tmp_path / "trace.jsonl"
    tracing.configure(file=file, service="svc", flush_timeout=30)

    def read():
        assert tracing.flush()
        read.segments = [json.loads(line) for line in file.read_text().splitlines()]
        return [
            [(span["operationName"], span["parentSpanId"]) for span in each["spans"]]
            for each in read.segments
        ]

    yield read
    tracing.configure()


async def test_context_follows_await_and_concurrent_calls(recorded, server, client):
    async def branch(name):
        with tracing.span(name):
            await asyncio.sleep(0)
            await server.raw("svc", "echo", hostport=server.hostport)

    @server.raw.register
    async def fan(request):
        tracing.current_span().tag("k", "v")
        await asyncio.gather(branch("a"), branch("b"))
        return tracing.trace_id()

    with tracing.span("root") as root:
        assert (await client.raw("svc", "fan")).body.decode() == root.trace_id
    assert tracing.trace_id() is None
    assert recorded() == [
        [("echo", -1)],
        [("echo", -1)],
        [("fan", -1), ("a", 0), ("b", 0), ("echo", 1), ("echo", 2)],
        [("root", -1), ("fan", 0)],
    ]
    assert recorded.segments[2]["spans"][0]["tags"] == [{"key": "k", "value": "v"}]


async def test_a_handler_is_not_under_the_span_that_opened_its_connection(recorded, server, client):
    client.raw.register("id")(lambda request: tracing.trace_id())
    server.raw.register("peer")(lambda request: request.peer)
    with tracing.span("opener") as opener:
        peer = (await client.raw("svc", "peer")).body.decode()
    with tracing.span("other") as other:
        assert (await server.raw("client", "id", hostport=peer)).body.decode() == other.trace_id
    assert opener.trace_id != other.trace_id


async def test_a_threaded_call_is_under_its_thread_s_span(recorded, server):
    with sync.TChannel("threaded", known_peers=[server.hostport]) as threaded, tracing.span("root"):
        await asyncio.wrap_future(threaded.raw("svc", "echo"))
        await asyncio.wrap_future(threaded.raw("svc", "echo", inherit=False))
    assert recorded()[-2:] == [[("echo", -1)], [("root", -1), ("echo", 0)]]


async def test_http_has_the_headers_and_the_status(recorded, server, client):
    server.http.register(lambda request: http.Response(dict(request.headers)["sw8"], status=503))
    response = await client.http("svc", "GET", "/path?secret", headers=[("SW8", "stale")])
    assert tracing.Sw8.parse(response.body.decode()).address == server.hostport
    assert recorded() == [[("GET:/path", -1)]] * 2
    for segment in recorded.segments:
        (span,) = segment["spans"]
        assert span["isError"] and span["tags"] == [{"key": "http.status_code", "value": "503"}]


def test_spans_do_nothing_while_tracing_is_off():
    with tracing.span("\udcff") as span:
        span.log({"a.b": 1}, c=2)
        assert (span.trace_id, tracing.inject(), tracing.flush()) == (None, {}, True)


@pytest.mark.parametrize("backup", [False, True])
async def test_each_attempt_has_an_exit_span(recorded, backup):
    attempts = []

    async def work(request):
        attempts.append(request)
        if len(attempts) > 1:
            return b"second"
        if backup:
            await asyncio.Event().wait()
        raise errors.BusyError("try later")

    async with TChannel("svc") as one, TChannel("svc") as other:
        for server in (one, other):
            server.raw.register(work)
            server.listen()
        peers = [one.hostport, other.hostport]
        async with TChannel("client", known_peers=peers) as client:
            with tracing.span("root"):
                response = await client.raw("svc", "work", backup=backup, timeout=10)
    assert response.body == b"second"
    at = recorded().index([("root", -1), ("work", 0), ("work", 0)])
    caller = recorded.segments[at]
    exits = {span["spanId"]: span["peer"] for span in caller["spans"][1:]}
    assert sorted(exits.values()) == sorted(peers)
    refs = [each["spans"][0]["refs"][0] for each in recorded.segments if each is not caller]
    assert {ref["parentSpanId"]: ref["networkAddressUsedAtPeer"] for ref in refs} == exits
    assert [span["isError"] for span in caller["spans"]] == [False, not backup, False]

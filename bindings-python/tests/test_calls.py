"""Calls and handlers. Calls across languages are in interop/."""

import asyncio
import contextvars
import pickle

import pytest

from tchannel import Response, TChannel, errors, retry, status
from tchannel.response import TransportHeaders


async def test_many_calls_of_all_sizes_get_their_own_answers(client):
    bodies = [bytes([i % 256]) * (2_000_000 if i % 100 == 0 else i) for i in range(2000)]
    responses = await asyncio.gather(*(client.raw("svc", "echo", body) for body in bodies))
    assert all(response.body == body for response, body in zip(responses, bodies))


async def test_raw_takes_anything_like_bytes(client):
    for body, sent in [
        (None, b""),
        ("é", "é".encode()),
        (bytearray(b"a"), b"a"),
        (memoryview(b"abc")[1:], b"bc"),
    ]:
        response = await client.raw("svc", "echo", body, body)
        assert (response.body, response.headers, response.status) == (sent, sent, status.OK)
    with pytest.raises(TypeError, match="a raw body must be bytes or str, not int"):
        await client.raw("svc", "echo", 7)


async def test_json_keeps_values_and_refuses_what_is_no_json(client):
    body = {"big": 2**80, "lone": "\ud800", "list": [None, 1.5]}
    response = await client.json("svc", "echo", body, {"k": "v"})
    assert (response.body, response.headers, response.transport.scheme) == (
        body,
        {"k": "v"},
        "json",
    )
    assert (await client.json("svc", "echo")).headers == {}
    with pytest.raises(ValueError, match="not JSON compliant"):
        await client.json("svc", "echo", float("nan"))
    with pytest.raises(errors.BadRequestError, match='"k" must be a string'):
        await client.json("svc", "echo", 1, {"k": 1})
    with pytest.raises(errors.BadRequestError, match="nested too deeply"):
        await client.call("json", "svc", "echo", None, "[" * 200_000 + "]" * 200_000)


async def test_a_request_says_who_calls_and_a_response_may_fail(server, client):
    requests = []

    @server.register(TChannel.FALLBACK, service="other")
    def anything(request):
        requests.append(request)
        return Response(b"why", transport=TransportHeaders("db"), status=status.FAILED)

    response = await client.call(
        "custom", "other", "any", b"h", b"b", timeout=20, retry_on=retry.NEVER, shard_key="7",
        routing_delegate="rd", caller_name="me", transport_headers={"x": "y"},
    )  # fmt: skip
    assert (response.status, response.body, response.transport.failure_domain) == (1, b"why", "db")
    (request,) = requests
    assert (request.service, request.endpoint, request.headers, request.body) == (
        "other",
        "any",
        b"h",
        b"b",
    )
    assert 0 < request.timeout <= 20
    assert (request.transport.caller_name, request.transport.shard_key) == ("me", "7")
    assert request.transport.to_dict() == {
        "as": "custom",
        "cn": "me",
        "re": "n",
        "sk": "7",
        "rd": "rd",
        "x": "y",
    }


@pytest.mark.parametrize("code", range(1, 9))
async def test_a_raised_error_keeps_its_class(server, client, code):
    error = errors.TChannelError.from_code(code, description="why")

    @server.raw.register
    def refuse(request):
        raise error

    with pytest.raises(type(error), match=r"^why$") as raised:
        await client.raw("svc", "refuse")
    assert pickle.loads(pickle.dumps(raised.value)).code == code


async def test_a_broken_handler_is_logged_and_ends_only_its_call(server, client, caplog):
    server.raw.register("divide")(lambda request: 1 / 0)
    server.raw.register("number")(lambda request: 7)
    server.json.register("set")(lambda request: {1})
    for call, cause in [
        (client.raw("svc", "divide"), "svc::divide failed: ZeroDivisionError"),
        (client.raw("svc", "number"), "must be bytes or str, not int"),
        (client.json("svc", "set"), "not JSON serializable"),
    ]:
        with pytest.raises(errors.UnexpectedError, match=cause):
            await call
        assert cause in caplog.records[-1].getMessage() and caplog.records[-1].exc_info
    await client.raw("svc", "echo")


async def test_a_plain_def_may_return_an_awaitable_and_leaks_no_context(server, client):
    variable = contextvars.ContextVar("variable", default="unset")

    @server.raw.register
    def swap(request):
        before = variable.get()
        variable.set("set")
        return asyncio.sleep(0, before)

    assert [(await client.raw("svc", "swap")).body for _ in range(2)] == [b"unset"] * 2


async def test_cancelling_and_the_deadline_cancel_the_handler(server, client):
    call = asyncio.create_task(client.raw("svc", "hold", timeout=1000))
    held = await server.held.get()
    call.cancel()
    assert await held.cancelled()
    with pytest.raises(errors.TimeoutError):
        await client.raw("svc", "hold", timeout=0.3)
    assert await (await server.held.get()).cancelled()


@pytest.mark.parametrize("same_channel", [True, False])
async def test_a_task_of_a_handler_inherits_deadline_and_cancellation(server, client, same_channel):
    channel, children = server if same_channel else client, []

    @server.raw.register
    async def parent(request):
        children.append(
            asyncio.create_task(channel.raw("svc", "hold", hostport=server.hostport, timeout=1000))
        )
        await asyncio.Event().wait()

    call = asyncio.create_task(client.raw("svc", "parent", timeout=500))
    nested = await server.held.get()
    assert nested.request.timeout <= 500.01
    call.cancel()
    with pytest.raises(errors.CanceledError):
        await children[0]
    assert await nested.cancelled()


async def test_work_that_outlives_an_answered_request_is_free_of_its_deadline(server, client):
    answered, tasks = asyncio.Event(), []

    async def later():
        await answered.wait()
        await client.raw("svc", "hold", timeout=1000)

    server.raw.register("spawn")(lambda request: tasks.append(asyncio.create_task(later())))
    await client.raw("svc", "spawn", timeout=20)
    answered.set()
    held = await server.held.get()
    assert held.request.timeout > 500
    held.release.set()
    await tasks[0]


async def test_a_server_calls_back_a_client_that_does_not_listen(server, client):
    client.raw.register("who")(lambda request: "client")
    server.raw.register("ask")(lambda request: server.raw("client", "who", hostport=request.peer))
    assert (await client.raw("svc", "ask")).body == b"client"


async def test_limits_are_options(server):
    async with TChannel("small", known_peers=[server.hostport], max_message_bytes=10) as channel:
        with pytest.raises(errors.BadRequestError, match=r"max_message_bytes \(10\)"):
            await channel.raw("svc", "echo", bytes(11))


async def test_the_error_of_a_handlers_own_call_is_its_failure(server, client, caplog):
    server.raw.register("relay")(lambda request: client.raw("svc", "missing"))
    with pytest.raises(errors.UnexpectedError, match=r"relay failed: .*BadRequestError"):
        await client.raw("svc", "relay")
    assert "no endpoint" in caplog.text
    server.raw.register("relay")(lambda request: client.raw("svc", "hold", timeout=0.05))
    with pytest.raises(errors.TimeoutError):
        await client.raw("svc", "relay")


async def test_a_call_may_decline_to_inherit(server, client):
    server.raw.register("relay")(lambda _: client.raw("svc", "hold", timeout=1000, inherit=False))
    call = asyncio.create_task(client.raw("svc", "relay", timeout=20))
    held = await server.held.get()
    assert held.request.timeout > 500
    held.release.set()
    await call


@pytest.mark.parametrize(
    "stack", [[], [lambda call, send: send(call)]], ids=["plain", "middleware"]
)
async def test_routing_options_become_transport_headers(server, stack):
    server.json.register("headers")(lambda request: request.transport.to_dict())
    async with TChannel("client", outbound_middleware=stack) as client:

        async def sent(**options):
            response = await client.json("svc", "headers", hostport=server.hostport, **options)
            return {key: value for key, value in response.body.items() if key not in ("as", "cn")}

        headers = await sent(
            retry_on="t", shard_key="key", routing_delegate="svc", failure_domain="db"
        )
        assert headers == {"re": "t", "sk": "key", "rd": "svc", "fd": "db"}
        assert await sent(shard_key="", backup=False, transport_headers={"idc": "x"}) == {
            "idc": "x"
        }
        assert await sent(backup=True) == {"se": "2"}
        with pytest.raises(TypeError):
            await sent(shard_key=7)

"""Our Python front end as a peer. ../README.md has the contract."""

import asyncio
import json
import os
import sys

import uvloop

from tchannel import Response, TChannel, errors, http, status, thrift

OPTIONS = {
    name: int(value) if name.startswith("max_") else int(value) / 1000
    for name, value in (word.split("=") for word in os.getenv("PEER_OPTIONS", "").split())
}
channel = TChannel("peer", checksum=sys.argv[1] if sys.argv[1:] else "crc32c", **OPTIONS)


@channel.raw.register
@channel.json.register("jecho")
async def echo(request):
    return Response(request.body, request.headers)


@channel.raw.register
def fail(request):
    return Response(request.body, request.headers, status=status.FAILED)


@channel.json.register
def jfail(request):
    return Response({"type": "error", "message": "boom"}, status=status.FAILED)


@channel.raw.register
def busy(request):
    raise errors.BusyError("try later")


@channel.raw.register
async def throw(request):
    raise ValueError(request.body.decode())


@channel.raw.register
async def hang(request):
    try:
        print("event hang", flush=True)
        await asyncio.Event().wait()
    finally:
        print("event cancelled", flush=True)


idl = thrift.load("simple.thrift", service="peer")


@channel.thrift.register(idl.SimpleService, method="Call")
def echo_data(request):
    return Response(request.body.arg, request.headers)


@channel.thrift.register(idl.SimpleService, method="Simple")
def simple(request):
    raise idl.SimpleErr("boom")


@channel.raw.register_stream
def mirror(request):
    return Response(request.body, request.headers)


@channel.raw.register_stream
async def broken(request):
    yield b"\0"
    raise errors.BusyError("try later")


@channel.thrift.register_stream(idl.SimpleService, method="Mirror")
async def mirror_items(request):
    async for item in request.body:
        yield item


@channel.thrift.register(idl.Fleet, method="Act")
async def act(request):
    what, via = request.body.what, request.transport
    if what == "refuse":
        raise errors.BusinessError(404, "gone", {"k": "v"})
    if what == "throw":
        raise ValueError(what)
    if what == "hang":
        await hang(request)
    if what != "origin":
        return (await channel.thrift(idl.Fleet.Act("origin"), hostport=what)).body
    headers = map(request.headers.get, ["near", "RPC_PERSIST_far"])
    return ",".join(v or "" for v in (via.log_id, via.cluster, via.idc, via.acl_token, *headers))


@channel.thrift.register(idl.Fleet, method="Notify")
def notify(request):
    print("event", request.body.text, flush=True)


@channel.http.register(service="web")
def web(request):
    headers = [(name, value) for name, value in request.headers if name.lower() == "x-a"]
    headers.append(("x-line", f"{request.method} {request.url}"))
    return http.Response(request.body, headers, 201, request.url)


PATTERN = bytes(range(251)) * 400


def ok(headers, body):
    return f"ok x{headers.hex()} x{body.hex()}"


async def stream(peer, endpoint, timeout, count, pause):
    chunks = (PATTERN for _ in range(int(count)))
    options = {"hostport": peer, "timeout": int(timeout) / 1000}
    response = await channel.raw.stream("peer", endpoint, chunks, b"h", **options)
    right = pause_at = 0
    async for chunk in response.body:
        if right >= pause_at:
            pause_at += 1 << 28
            await asyncio.sleep(int(pause) / 1000)
        right += len(chunk) * PATTERN.startswith(chunk, right % 251)
    return ok(response.headers, b"%d" % right)


async def items(peer, count):
    sent = [idl.Data(True, "item", at) for at in range(int(count))]
    response = await channel.thrift.stream(idl.SimpleService.Mirror, sent, hostport=peer)
    got = [item async for item in response.body]
    return ok(b"", b"%d" % sum(a == b for a, b in zip(sent, got)))


async def fetch(peer, method, url, body):
    headers, body = [("x-a", "1"), ("x-a", "2")], bytes.fromhex(body[1:])
    got = await channel.http("web", method, url, body, headers, endpoint="http", hostport=peer)
    values, line = (
        "+".join(v for k, v in got.headers if k.lower() == n) for n in ("x-a", "x-line")
    )
    return ok(f"{got.status} {values} {line}".encode(), got.body)


async def call_thrift(peer, method, headers, args):
    request = getattr(idl.SimpleService, method)(*(idl.Data(**data) for data in args.values()))
    try:
        response = await channel.thrift(request, headers, hostport=peer)
    except idl.SimpleErr as error:
        return "failed", {}, {"simpleErr": {"message": error.message}}
    data = {name: getattr(response.body, name) for name in ("b1", "s2", "i3")}
    return "ok", response.headers, {"success": data}


async def call(peer, scheme, service, endpoint, timeout, cancel_after, headers, body):
    headers, body = bytes.fromhex(headers[1:]), bytes.fromhex(body[1:])
    if scheme == "thrift":
        word, *values = await call_thrift(peer, endpoint, json.loads(headers), json.loads(body))
        return " ".join([word, *(f"x{json.dumps(value).encode().hex()}" for value in values)])
    if scheme == "json":
        headers, body = json.loads(headers), json.loads(body)
    sent = getattr(channel, scheme)(
        service, endpoint, body, headers, int(timeout) / 1000, hostport=peer
    )
    response = await asyncio.wait_for(sent, int(cancel_after) / 1000 or None)
    headers, body = response.headers, response.body
    if scheme == "json":
        headers, body = json.dumps(headers).encode(), json.dumps(body).encode()
    return f"{'failed' if response.status else 'ok'} x{headers.hex()} x{body.hex()}"


async def fleet(peer, method, timeout, text):
    origin = {"log-id": "L", "cluster": "C", "idc": "I", "acl-token": "A"}
    request, headers = getattr(idl.Fleet, method)(text), {"near": "1", "RPC_PERSIST_far": "2"}
    try:
        response = await channel.thrift(
            request, headers, int(timeout) / 1000, hostport=peer, transport_headers=origin
        )
    except errors.BusinessError as error:
        return "failed x x" + f"{error.code} {error.message} {error.extra['k']}".encode().hex()
    return ok(b"", (response.body or "").encode())


async def ping(peer):
    await channel.ping(peer)
    return "ok x x"


CLOSING = []


async def close(timeout):
    async def drain():
        await channel.close(None if timeout == "-" else int(timeout) / 1000)
        print("event closed", flush=True)

    CLOSING.append(asyncio.create_task(drain()))
    return "ok x x"


COMMANDS = {
    "close": close,
    "call": call,
    "ping": ping,
    "stream": stream,
    "items": items,
    "http": fetch,
    "fleet": fleet,
}


async def main():
    channel.listen()
    print("listening on", channel.hostport, flush=True)
    while line := await asyncio.to_thread(sys.stdin.readline):
        command, *arguments = line.split()
        try:
            result = await COMMANDS[command](*arguments)
        except errors.TChannelError as error:
            result = f"error {error.code} {error}"
        except asyncio.TimeoutError:
            result = f"error {errors.CANCELED} cancelled"
        print(result, flush=True)
    await channel.close(0)


(uvloop if os.getenv("PEER_LOOP") == "uvloop" else asyncio).run(main())

"""Our Python front end as a peer. ../README.md has the contract."""

import asyncio
import json
import sys

from tchannel import Response, TChannel, errors, status, thrift

channel = TChannel("peer", checksum=sys.argv[1] if sys.argv[1:] else "crc32c")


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


async def ping(peer):
    await channel.ping(peer)
    return "ok x x"


async def main():
    channel.listen()
    print("listening on", channel.hostport, flush=True)
    while line := await asyncio.to_thread(sys.stdin.readline):
        command, *arguments = line.split()
        try:
            result = await {"call": call, "ping": ping}[command](*arguments)
        except errors.TChannelError as error:
            result = f"error {error.code} {error}"
        except asyncio.TimeoutError:
            result = f"error {errors.CANCELED} cancelled"
        print(result, flush=True)
    await channel.close(0)


asyncio.run(main())

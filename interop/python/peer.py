"""Our Python front end as a peer. ../README.md has the contract."""

import asyncio
import json
import sys

from tchannel import Response, TChannel, errors, status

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


async def call(peer, scheme, service, endpoint, timeout, cancel_after, headers, body):
    headers, body = bytes.fromhex(headers[1:]), bytes.fromhex(body[1:])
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

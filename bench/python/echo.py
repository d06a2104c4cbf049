"""Our Python front end. ../run.py has the contract."""

import asyncio
import os
import sys
import time

from tchannel import Request, Response, TChannel

channel = TChannel("echo")


async def serve() -> None:
    @channel.raw.register
    async def echo(request: Request) -> Response:
        return Response(request.body, request.headers)

    channel.listen()
    print("listening on", channel.hostport, flush=True)
    await channel.serve_forever()


async def call(peer: str, in_flight: int, size: int, warm_up: int, measured: int) -> None:
    start = time.monotonic() + warm_up / 1000
    end = start + measured / 1000

    async def worker() -> int:
        body, count = os.urandom(size), 0
        while True:
            response = await channel.raw("echo", "echo", body, hostport=peer, timeout=30)
            assert response.body == body
            if (now := time.monotonic()) >= end:
                return count
            count += now >= start

    async with channel:
        print(sum(await asyncio.gather(*(worker() for _ in range(in_flight)))))


asyncio.run(serve() if sys.argv[1] == "serve" else call(sys.argv[2], *map(int, sys.argv[3:])))

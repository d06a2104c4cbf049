"""A server that finishes its running calls on SIGTERM, as `serve_forever` does by itself."""

import asyncio

from tchannel import Request, TChannel

channel = TChannel("slow")


@channel.raw.register
async def echo(request: Request) -> object:
    await asyncio.sleep(0.5)
    return request.body


channel.listen()
print("listening on", channel.hostport, flush=True)
asyncio.run(channel.serve_forever())

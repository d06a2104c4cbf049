"""The demo's second hop. Its argument is the address of the next."""

import asyncio
import sys
from typing import Any

from tchannel import Request, TChannel

channel = TChannel("orders", known_peers=[sys.argv[1]])


@channel.json.register
async def place(request: Request) -> dict[str, Any]:
    caller, left = request.transport.caller_name, request.timeout * 1000
    print(f"  Python  orders::place, from {caller}, {left:.0f} ms left", file=sys.stderr)
    stock = await channel.json("stock", "reserve", request.body)
    return {**stock.body, "hops": ["Python", *stock.body["hops"]]}


async def main() -> None:
    async with channel:
        channel.listen()
        print("listening on", channel.hostport, flush=True)
        await asyncio.to_thread(sys.stdin.read)


asyncio.run(main())

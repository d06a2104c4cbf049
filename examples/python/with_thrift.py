"""A Thrift service and its client, straight from the IDL file."""

import asyncio
from pathlib import Path

from tchannel import Request, TChannel, thrift

idl = thrift.load(Path(__file__).parent.parent / "greeter.thrift", service="greeter")
channel = TChannel("greeter")


@channel.thrift.register(idl.Greeter)
async def greet(request: Request) -> str:
    if not request.body.name:
        raise idl.Nameless("who are you?")
    return f"Hello, {request.body.name}!"


async def main() -> None:
    async with channel:
        channel.listen()
        response = await channel.thrift(idl.Greeter.greet("Ada"), hostport=channel.hostport)
        print(response.body)


asyncio.run(main())

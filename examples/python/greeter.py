"""A service and its client in one process."""

import asyncio

from tchannel import Request, TChannel

server = TChannel("greeter", hostport="127.0.0.1:0")


@server.json.register("greet")
async def greet(request: Request) -> dict[str, str]:
    return {"greeting": f"Hello, {request.body['name']}!"}


async def main() -> None:
    server.listen()
    async with server, TChannel("client") as client:
        response = await client.json(
            "greeter", "greet", {"name": "Ada"}, hostport=server.hostport, timeout=5.0
        )
        print(response.body["greeting"])


asyncio.run(main())

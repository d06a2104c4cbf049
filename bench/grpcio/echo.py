"""grpcio on asyncio, with plain bytes in place of protobuf. ../measuring.py has the contract."""

import asyncio
import sys

import grpc
from bench import load

OPTIONS = [("grpc.max_receive_message_length", -1), ("grpc.enable_http_proxy", 0)]


async def serve() -> None:
    async def echo(body: bytes, context: object) -> bytes:
        return body

    methods = {"echo": grpc.unary_unary_rpc_method_handler(echo)}
    server = grpc.aio.server(
        handlers=[grpc.method_handlers_generic_handler("echo", methods)], options=OPTIONS
    )
    port = server.add_insecure_port("127.0.0.1:0")
    await server.start()
    print(f"listening on 127.0.0.1:{port}", flush=True)
    await server.wait_for_termination()


async def call(peer: str) -> None:
    async with grpc.aio.insecure_channel(peer, OPTIONS) as channel:
        echo = channel.unary_unary("/echo/echo")
        await load.run(lambda body: echo(body, timeout=30), bytes)


asyncio.run(serve() if sys.argv[1] == "serve" else call(sys.argv[2]))

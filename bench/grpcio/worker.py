"""grpcio on asyncio, with the endpoints of our workers that ../overload.py calls."""

import asyncio
import time

import grpc


class Worker:
    started = late = 0

    async def compute(self, deadline: bytes, context: object) -> bytes:
        self.started += 1
        self.late += time.time() * 1e6 > int(deadline)
        until = time.perf_counter() + 0.005
        while time.perf_counter() < until:
            pass
        return b""

    async def counts(self, body: bytes, context: object) -> bytes:
        return b"%d %d" % (self.started, self.late)


async def serve() -> None:
    worker, unary = Worker(), grpc.unary_unary_rpc_method_handler
    methods = {"compute": unary(worker.compute), "counts": unary(worker.counts)}
    server = grpc.aio.server(handlers=[grpc.method_handlers_generic_handler("worker", methods)])
    port = server.add_insecure_port("127.0.0.1:0")
    await server.start()
    print(f"listening on 127.0.0.1:{port}", flush=True)
    await server.wait_for_termination()


asyncio.run(serve())

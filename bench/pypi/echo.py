"""PyPI tchannel. ../run.py has the contract."""

import os
import sys
import time

from tornado import gen, ioloop

from tchannel import Response, TChannel

channel = TChannel("echo", hostport="127.0.0.1:0", trace=False)


def serve() -> None:
    channel.raw.register("echo")(lambda request: Response(request.body, request.headers))
    channel.listen()
    print("listening on", channel.hostport, flush=True)
    ioloop.IOLoop.current().start()


@gen.coroutine
def call(peer: str, in_flight: int, size: int, warm_up: int, measured: int) -> object:
    # Calls that start together would each dial.
    yield channel.raw("echo", "echo", b"", hostport=peer)
    start = time.monotonic() + warm_up / 1000
    end = start + measured / 1000

    @gen.coroutine
    def worker() -> object:
        body, count = os.urandom(size), 0
        while time.monotonic() < end:
            response = yield channel.raw("echo", "echo", body, hostport=peer, timeout=30)
            assert response.body == body
            count += start <= time.monotonic() < end
        return count

    print(sum((yield [worker() for _ in range(in_flight)])))


if sys.argv[1] == "serve":
    serve()
else:
    ioloop.IOLoop.current().run_sync(lambda: call(sys.argv[2], *map(int, sys.argv[3:])))

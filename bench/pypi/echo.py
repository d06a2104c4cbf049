"""PyPI tchannel. ../measuring.py has the contract."""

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
    print("started", flush=True)
    start, times = time.monotonic() + warm_up / 1000, []
    end = start + measured / 1000

    @gen.coroutine
    def worker() -> object:
        body = os.urandom(size)
        while (sent := time.monotonic()) < end:
            response = yield channel.raw("echo", "echo", body, hostport=peer, timeout=30)
            assert response.body == body
            if start <= (now := time.monotonic()) < end:
                times.append(now - sent)

    yield [worker() for _ in range(in_flight)]
    print(len(times), *(1e6 * sorted(times)[int(share * len(times))] for share in (0.5, 0.99)))


if sys.argv[1] == "serve":
    serve()
else:
    ioloop.IOLoop.current().run_sync(lambda: call(sys.argv[2], *map(int, sys.argv[3:])))

"""PyPI tchannel with its own Hyperbahn client. ../README.md has the contract."""

import sys
import threading

from tornado import gen, ioloop

from tchannel import TChannel, errors

channel = TChannel("pypi", hostport="127.0.0.1:0")
channel.json.register("echo")(lambda request: f"pypi {request.body}")


@gen.coroutine
def call(service):
    try:
        response = yield channel.json(service, "echo", "hello", timeout=10)
        print("ok", response.body, flush=True)
    except errors.TChannelError as error:
        print("error", error.description, flush=True)


def read_commands(loop):
    for line in sys.stdin:
        loop.add_callback(call, line.split()[1])


loop = ioloop.IOLoop.current()
channel.listen()
loop.run_sync(lambda: channel.advertise(sys.argv[1:], timeout=10, jitter=0))
print("listening on", channel.hostport, flush=True)
threading.Thread(target=read_commands, args=(loop,), daemon=True).start()
loop.start()

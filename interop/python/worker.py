"""Our Python front end as a worker. ../README.md has the contract."""

import asyncio
import contextlib
import os
import sys
import time

from tchannel import TChannel, errors, thrift

OPTIONS = {
    name: int(value) if value.isdigit() else value
    for name, value in (word.split("=") for word in sys.argv[1:])
}
channel = TChannel("worker", **OPTIONS)
slots = asyncio.Semaphore(4)
started = late = 0


def begin(deadline):
    global started, late
    started += 1
    late += bool(deadline) and time.time() * 1e6 > int(deadline)


def spin():
    until = time.perf_counter() + 0.005
    while time.perf_counter() < until:
        pass


async def compute(body):
    begin(body)
    spin()


async def mixed(body):
    begin(body)
    await asyncio.sleep(0.01)
    spin()


async def query(body):
    begin(body)
    async with slots:
        await asyncio.sleep(0.02)


async def block(body):
    if body == b"briefly":
        spin()
    while body.startswith(b"/") and not os.path.exists(body):
        time.sleep(0.005)


async def hold(body):
    begin(b"")
    while not os.path.exists(body[: body.index(b"\n")]):
        with contextlib.suppress(asyncio.CancelledError):
            await asyncio.sleep(0.1)


async def produce(body):
    begin(b"")
    if body:
        await asyncio.sleep(0.1)
    return b"x" * (8 << 20)


async def flood(body):
    def call():
        return channel.raw("worker", "block", bytes(1 << 20), hostport=body.decode(), timeout=2)

    outcomes = await asyncio.gather(*(call() for _ in range(64)), return_exceptions=True)
    return b"%d" % sum(isinstance(outcome, errors.BusyError) for outcome in outcomes)


async def counts(body):
    return b"%d %d" % (started, late)


WORK = {
    work.__name__: work for work in (compute, mixed, query, block, hold, produce, flood, counts)
}


def serve(work):
    async def handle(request):
        return await work(request.body) or b""

    channel.raw.register(work.__name__)(handle)


@channel.thrift.register(thrift.load(os.path.dirname(__file__) + "/../../cli/src/echo.thrift").Echo)
async def echo(request):
    name, request.body.data = request.body.data.split(b" ", 1)
    return await WORK[name.decode()](request.body.data) or b""


async def main():
    for work in WORK.values():
        serve(work)
    channel.listen()
    print("listening on", channel.hostport, flush=True)
    await channel.serve_forever()


asyncio.run(main())

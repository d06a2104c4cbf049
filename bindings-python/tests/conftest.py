import asyncio

import pytest

from tchannel import Response, TChannel


class Held:
    """A request to `hold`, whose handler waits for `release`."""

    def __init__(self, request):
        self.request = request
        self.task = asyncio.current_task()
        self.release = asyncio.Event()

    async def cancelled(self):
        await asyncio.wait([self.task])
        return self.task.cancelled()


@pytest.fixture
async def server():
    channel = TChannel("svc")
    channel.held = asyncio.Queue()

    @channel.raw.register
    @channel.json.register
    def echo(request):
        return Response(request.body, request.headers)

    @channel.raw.register
    async def hold(request):
        held = Held(request)
        channel.held.put_nowait(held)
        await held.release.wait()
        return "released"

    channel.listen()
    yield channel
    await channel.close(0)


@pytest.fixture
async def client(server):
    channel = TChannel("client", known_peers=[server.hostport])
    yield channel
    await channel.close(0)

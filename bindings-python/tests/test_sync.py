"""The client for threaded code."""

import asyncio
import gc
import sys
import threading
from concurrent.futures import Future, ThreadPoolExecutor

import pytest

from tchannel import errors, sync


@pytest.fixture
async def channel(server):
    channel = sync.TChannel("client", known_peers=[server.hostport])
    yield channel
    await asyncio.to_thread(channel.close, 0)


async def test_threads_share_a_channel(channel):
    def work():
        with ThreadPoolExecutor(8) as pool:
            return list(
                pool.map(lambda n: channel.json("svc", "echo", n).result().body, range(500))
            )

    assert await asyncio.to_thread(work) == list(range(500))


async def test_a_call_is_a_future_that_fails_and_cancels(server, channel):
    missing = channel.raw("svc", "missing")
    assert isinstance(missing, Future)
    assert isinstance(await asyncio.to_thread(missing.exception), errors.BadRequestError)
    call = channel.raw("svc", "hold", timeout=1000)
    held = await server.held.get()
    assert call.cancel() and await held.cancelled()


async def test_close_waits_for_running_calls(server, channel):
    call = channel.raw("svc", "hold")
    held = await server.held.get()
    closing = asyncio.create_task(asyncio.to_thread(channel.close))
    while not channel.is_closed():
        await asyncio.sleep(0.001)
    assert isinstance(channel.ping().exception(), errors.DeclinedError)
    held.release.set()
    await closing
    assert call.result(0).body == b"released"


async def test_a_dropped_channel_finishes_its_call_and_ends_its_thread(server):
    call = sync.TChannel("client").raw("svc", "echo", b"late", hostport=server.hostport)
    gc.collect()
    assert (await asyncio.wrap_future(call)).body == b"late"
    for thread in threading.enumerate():
        if thread.name == "tchannel":
            await asyncio.to_thread(thread.join)


FORKS = """
import os, sys
from tchannel.sync import TChannel
channel = TChannel("client", known_peers=[sys.argv[1]])
def echo(text):
    print(channel.raw("svc", "echo", text).result(20).body.decode(), flush=True)
echo("before")
if os.fork() == 0:
    echo("child")
    sys.exit()
os.wait()
echo("parent")
channel.raw("svc", "hold", timeout=1000)
"""


async def test_a_channel_survives_fork_and_does_not_hold_up_the_exit(server):
    pipe = asyncio.subprocess.PIPE
    command = (sys.executable, "-W", "ignore::DeprecationWarning", "-c", FORKS, server.hostport)
    process = await asyncio.create_subprocess_exec(*command, stdout=pipe, stderr=pipe)
    assert await process.communicate() == (b"before\nchild\nparent\n", b"")
    assert process.returncode == 0


async def test_arguments_are_read_when_the_call_is_made(channel):
    body, buffer, calls = {"list": []}, bytearray(1), []
    for buffer[0] in range(20):
        body["list"][:] = buffer
        calls += [channel.json("svc", "echo", body), channel.raw("svc", "echo", buffer)]
    bodies = [(await asyncio.wrap_future(call)).body for call in calls]
    assert bodies == [sent for n in range(20) for sent in ({"list": [n]}, bytes([n]))]

"""Lookups of peer files and DNS names that are repeated, overlap or hang."""

import asyncio
import json
import os
import socket
import sys
import textwrap
import threading

import pytest

from tchannel import TChannel, errors
from tchannel._lookup import MAX_THREADS_PER_SOURCE, Lookups, Source


class Attempt:
    """One call of `getaddrinfo`, which blocks until the test gives its address."""

    def __init__(self):
        self.thread = threading.current_thread()
        self.released = threading.Event()
        self.address = "127.0.0.1"

    async def finish(self, address):
        self.address = address
        self.released.set()
        await asyncio.to_thread(self.thread.join)


@pytest.fixture
async def attempts(monkeypatch):
    """A queue of the attempts to resolve a name, as they start."""
    loop, started, everyone = asyncio.get_running_loop(), asyncio.Queue(), []

    def resolve(*args, **kwargs):
        attempt = Attempt()
        everyone.append(attempt)
        loop.call_soon_threadsafe(started.put_nowait, attempt)
        attempt.released.wait()
        return [(socket.AF_INET, socket.SOCK_STREAM, 0, "", (attempt.address, 0))]

    monkeypatch.setattr(socket, "getaddrinfo", resolve)
    yield started
    for attempt in everyone:
        await attempt.finish("127.0.0.1")


@pytest.fixture
async def answers():
    return asyncio.Queue()


@pytest.fixture
async def lookups(answers):
    made = Lookups(asyncio.get_running_loop(), lambda *outcome: answers.put_nowait(outcome))
    yield made
    made.abandon()


HOST = Source(False, "slow.test")


async def test_a_second_lookup_overtakes_a_hung_one_whose_result_is_dropped(
    attempts, lookups, answers
):
    lookups.start(1, HOST)
    hung = await attempts.get()
    lookups.start(1, HOST)
    await (await attempts.get()).finish("127.0.0.2")
    assert await answers.get() == (1, b"127.0.0.2", None)
    lookups.start(1, HOST)
    third = await attempts.get()
    await hung.finish("127.0.0.1")
    await third.finish("127.0.0.3")
    assert await answers.get() == (1, b"127.0.0.3", None)
    assert answers.empty()


async def test_a_slow_lookup_still_answers_if_it_finishes_first(attempts, lookups, answers):
    lookups.start(1, HOST)
    slow = await attempts.get()
    lookups.start(1, HOST)
    await attempts.get()
    await slow.finish("127.0.0.1")
    assert await answers.get() == (1, b"127.0.0.1", None)


async def test_hung_lookups_take_few_threads_and_block_no_other_source(
    attempts, lookups, answers, tmp_path
):
    hung = []
    for _ in range(MAX_THREADS_PER_SOURCE):
        lookups.start(1, HOST)
        hung.append(await attempts.get())
    threads = set(threading.enumerate())
    for id in [1, 2] * 50:
        lookups.start(id, HOST)
    assert set(threading.enumerate()) <= threads

    lookups.start(3, Source(True, str(tmp_path / "missing")))
    assert await answers.get() == (3, b"", "No such file or directory")

    # The thread that comes free makes one attempt for all the lookups that waited.
    hung[0].released.set()
    assert await answers.get() == (1, b"127.0.0.1", None)
    await (await attempts.get()).finish("127.0.0.2")
    assert await answers.get() == (2, b"127.0.0.2", None)


async def test_a_channel_looks_again_after_a_failure(server, tmp_path):
    file = tmp_path / "peers.json"
    async with TChannel(
        "client", known_peers=[f"file://{file}"], peer_file_interval=0.01
    ) as client:
        with pytest.raises(errors.NoAvailablePeerError, match="cannot read the peer file"):
            await client.raw("svc", "echo")
        file.write_text(json.dumps([server.hostport]))
        while True:
            try:
                assert (await client.raw("svc", "echo", "found")).body == b"found"
                break
            except errors.NoAvailablePeerError:
                await asyncio.sleep(0.01)


@pytest.mark.parametrize("loop_name", ["asyncio", "uvloop"])
async def test_a_hung_lookup_delays_neither_close_nor_exit(server, tmp_path, loop_name):
    # Reading a named pipe that nobody writes to blocks forever.
    os.mkfifo(tmp_path / "hung")
    (tmp_path / "good").write_text(json.dumps([server.hostport]))
    script = f"""
        from {loop_name} import run
        from tchannel import TChannel

        async def main():
            async with TChannel("client") as channel:
                for number in range(50):
                    channel.set_peers(f"hung{{number}}", ["file://hung"])
                channel.set_peers("svc", ["file://good"])
                print((await channel.raw("svc", "echo", "answered")).body.decode())

        run(main())
    """
    process = await asyncio.create_subprocess_exec(
        sys.executable, "-c", textwrap.dedent(script), cwd=tmp_path, stdout=asyncio.subprocess.PIPE
    )
    try:
        assert (await process.communicate())[0] == b"answered\n"
        assert process.returncode == 0
    finally:
        if process.returncode is None:
            process.kill()

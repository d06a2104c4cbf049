"""`serve_forever` and SIGTERM, on both event loops, and the listener of a channel that lingers."""

import asyncio
import contextlib
import signal
import socket
import sys
import textwrap
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Any

import pytest

from tchannel import TChannel, errors

CALLS = 50
PRELUDE = """
import asyncio, os, signal, sys, threading
from {loop} import run
from tchannel import TChannel
def say(*words):
    print(*words, flush=True)
def relay():
    channel = TChannel("relay", known_peers=[sys.argv[1]])
    @channel.raw.register
    async def relay(request):
        return (await channel.raw("svc", "hold")).body
    channel.listen()
    say(channel.hostport)
    return channel
"""
SERVE = """
    run(relay().serve_forever())
    say(signal.getsignal(signal.SIGTERM) is signal.SIG_DFL)
"""


class Program:
    def __init__(self, process: asyncio.subprocess.Process) -> None:
        self.process = process

    async def line(self) -> str:
        assert self.process.stdout is not None
        return (await self.process.stdout.readline()).decode().strip()

    async def serving(self, client: TChannel) -> str:
        """The next address that the program prints, once it answers there."""
        hostport = await self.line()
        await client.ping(hostport)
        return hostport

    async def terminate(self, hostport: str) -> None:
        """Sends SIGTERM, and waits until the listener has closed."""
        self.process.terminate()
        while is_listening(hostport):
            await asyncio.sleep(0.01)

    async def end(self) -> tuple[Any, str, str]:
        output, log = await self.process.communicate()
        return self.process.returncode, output.decode(), log.decode()


Launch = Callable[[str], Awaitable[Program]]


def is_listening(hostport: str) -> bool:
    host, port = hostport.split(":")
    try:
        socket.create_connection((host, int(port))).close()
    except (ConnectionRefusedError, ConnectionResetError):
        return False
    return True


@pytest.fixture(params=["asyncio", "uvloop"])
async def launch(server: Any, request: pytest.FixtureRequest) -> AsyncIterator[Launch]:
    processes = []

    async def launch(script: str) -> Program:
        source = PRELUDE.format(loop=request.param) + textwrap.dedent(script)
        command = sys.executable, "-W", "ignore::DeprecationWarning", "-c", source, server.hostport
        pipe = asyncio.subprocess.PIPE
        processes.append(await asyncio.create_subprocess_exec(*command, stdout=pipe, stderr=pipe))
        return Program(processes[-1])

    yield launch
    for process in processes:
        with contextlib.suppress(ProcessLookupError):
            process.kill()
        await process.wait()


@pytest.mark.parametrize("twice", [False, True])
async def test_sigterm_drains_and_a_second_ends_the_drain(
    server: Any, client: TChannel, launch: Launch, twice: bool
) -> None:
    program = await launch(SERVE)
    hostport = await program.line()
    calls = (client.raw("relay", "relay", hostport=hostport, timeout=1000) for _ in range(CALLS))
    running = asyncio.gather(*calls, return_exceptions=True)
    held = [await server.held.get() for _ in range(CALLS)]
    await program.terminate(hostport)
    if twice:
        program.process.terminate()
        ended = (errors.CanceledError, errors.NetworkError)
        assert [isinstance(outcome, ended) for outcome in await running] == [True] * CALLS
    else:
        for request in held:
            request.release.set()
        assert [getattr(outcome, "body", outcome) for outcome in await running] == [
            b"released"
        ] * CALLS
    assert await program.end() == (0, "True\n", "")


async def test_one_signal_drains_every_channel(client: TChannel, launch: Launch) -> None:
    program = await launch("""
        async def main():
            await asyncio.gather(relay().serve_forever(), relay().serve_forever())
        run(main())
    """)
    await program.serving(client)
    await program.terminate(await program.serving(client))
    assert await program.end() == (0, "", "")


@pytest.mark.parametrize("first", [True, False])
@pytest.mark.parametrize(
    "install",
    [
        "signal.signal(signal.SIGTERM, lambda *_: loop.call_soon_threadsafe(got.set))",
        "loop.add_signal_handler(signal.SIGTERM, got.set)",
    ],
)
async def test_the_programs_own_handler_stays(launch: Launch, install: str, first: bool) -> None:
    program = await launch(f"""
        async def main():
            loop, got, channel = asyncio.get_running_loop(), asyncio.Event(), relay()
            serving = asyncio.create_task(channel.serve_forever())
            if not {first}:
                await channel.ping(channel.hostport)
            {install}
            await channel.ping(channel.hostport)
            for _ in range(2):
                got.clear()
                signal.raise_signal(signal.SIGTERM)
                await got.wait()
                say(channel.is_closed())
                await channel.close()
                await serving
        run(main())
    """)
    await program.line()
    assert await program.end() == (0, "False\nTrue\n", "")


async def test_off_the_main_thread_sigterm_is_left_alone(client: TChannel, launch: Launch) -> None:
    program = await launch("""
        threading.Thread(target=run, args=[relay().serve_forever()], daemon=True).start()
        threading.Event().wait()
    """)
    await program.terminate(await program.serving(client))
    assert await program.end() == (-signal.SIGTERM, "", "")


async def test_a_forked_child_still_dies_of_sigterm(client: TChannel, launch: Launch) -> None:
    program = await launch("""
        channel = relay()
        @channel.raw.register
        def fork(request):
            if not (child := os.fork()):
                signal.raise_signal(signal.SIGTERM)
                os._exit(0)
            return str(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
        run(channel.serve_forever())
    """)
    response = await client.raw("relay", "fork", hostport=await program.line())
    assert int(response.body) == -signal.SIGTERM


async def test_sigterm_ends_an_asgi_lifespan_after_its_requests(
    server: Any, client: TChannel, launch: Launch
) -> None:
    program = await launch("""
        channel = relay()
        async def app(scope, receive, send):
            while scope["type"] == "lifespan":
                event = (await receive())["type"]
                say(event)
                await send({"type": event + ".complete"})
            body = (await channel.raw("svc", "hold")).body
            say("answering")
            await send({"type": "http.response.start", "status": 200})
            await send({"type": "http.response.body", "body": body})
        channel.http.register_asgi(app)
        run(channel.serve_forever())
    """)
    hostport = await program.line()
    assert await program.line() == "lifespan.startup"
    running = asyncio.create_task(client.http("relay", "GET", "/", hostport=hostport))
    held = await server.held.get()
    await program.terminate(hostport)
    held.release.set()
    assert (await running).body == b"released"
    assert await program.end() == (0, "answering\nlifespan.shutdown\n", "")


def test_a_loop_that_ends_during_the_delay_closes_the_listener() -> None:
    channel = TChannel("svc", shutdown_delay=3600)

    async def main() -> None:
        channel.listen()
        closing = asyncio.create_task(channel.close())
        await asyncio.sleep(0)
        assert channel.is_closed() and not closing.done() and is_listening(channel.hostport)

    asyncio.run(main())
    assert not is_listening(channel.hostport)

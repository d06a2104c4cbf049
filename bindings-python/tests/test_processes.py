"""Signals, exits, forks and threads, on both event loops."""

import asyncio
import contextlib
import gc
import os
import signal
import subprocess
import sys
import textwrap

import pytest
import uvloop

from tchannel import TChannel, errors

PRELUDE = """
import asyncio, os, sys, time
from {loop} import run
from tchannel import TChannel, sync
peer = sys.argv[1]
def say(*words):
    print(*words, flush=True)
"""


class Program:
    def __init__(self, process):
        self.process = process

    async def line(self):
        line = await self.process.stdout.readline()
        assert line, (await self.process.stderr.read()).decode()
        return line.decode().strip()

    def interrupt(self):
        self.process.send_signal(signal.SIGINT)

    async def end(self):
        """Its status, and the rest of its output and of its errors."""
        output, log = await self.process.communicate()
        return self.process.returncode, output.decode(), log.decode()


@pytest.fixture(params=["asyncio", "uvloop"])
def loop_name(request):
    return request.param


@pytest.fixture
async def launch(server):
    """Starts a script, with the server as its `peer`."""
    processes = []

    async def launch(script, loop="asyncio"):
        # A shell has its background jobs ignore SIGINT, and children inherit that.
        restore = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
        source = restore + PRELUDE.format(loop=loop) + textwrap.dedent(script)
        command = sys.executable, "-W", "ignore::DeprecationWarning", "-c", source, server.hostport
        pipes = dict.fromkeys(["stdin", "stdout", "stderr"], asyncio.subprocess.PIPE)
        processes.append(await asyncio.create_subprocess_exec(*command, **pipes))
        return Program(processes[-1])

    yield launch
    for process in processes:
        with contextlib.suppress(ProcessLookupError):
            process.kill()
        await process.wait()


def assert_interrupted(ending, output=""):
    status, printed, log = ending
    assert (status, printed) == (-signal.SIGINT, output), log
    assert log.endswith("KeyboardInterrupt\n")
    assert not any(noise in log for noise in ("Exception ignored", "never", "Task was destroyed"))


RELAY = """
    channel = TChannel("relay", known_peers=[peer])
    @channel.raw.register
    async def relay(request):
        return (await channel.raw("svc", "hold")).body
    @channel.raw.register
    def block(request):
        say("blocked")
        while True:
            time.sleep(0.01)
    @channel.raw.register
    def leave(request):
        sys.exit(3)
    channel.listen()
    say(channel.hostport)
    run(channel.serve_forever())
"""


@pytest.mark.parametrize("twice", [False, True])
async def test_ctrl_c_drains_a_server_and_a_second_ends_it(
    server, client, launch, loop_name, twice
):
    program = await launch(RELAY, loop_name)
    hostport = await program.line()
    running = asyncio.create_task(client.raw("relay", "relay", hostport=hostport, timeout=1000))
    held = await server.held.get()
    # Before 3.11, `run` answers the first by cancelling every task.
    drains = sys.version_info >= (3, 11)
    if drains:
        program.interrupt()
        with pytest.raises(errors.DeclinedError):
            while True:
                with contextlib.suppress(errors.BadRequestError):
                    await client.raw("relay", "missing", hostport=hostport)
    if twice or not drains:
        program.interrupt()
        with pytest.raises((errors.CanceledError, errors.NetworkError)):
            await running
        assert await held.cancelled()
    else:
        held.release.set()
        assert (await running).body == b"released"
    assert_interrupted(await program.end())


async def test_ctrl_c_gets_through_a_handler_that_blocks(client, launch, loop_name):
    program = await launch(RELAY, loop_name)
    call = asyncio.create_task(client.raw("relay", "block", hostport=await program.line()))
    assert await program.line() == "blocked"
    # The first only asks the loop, which is blocked. Two signals that come at once count as one.
    while not call.done():
        program.interrupt()
        await asyncio.wait([call], timeout=0.3)
    assert isinstance(call.exception(), (errors.CanceledError, errors.NetworkError))
    assert (await program.end())[0] == -signal.SIGINT


async def test_a_handler_ends_the_program_with_sys_exit(client, launch, loop_name):
    program = await launch(RELAY, loop_name)
    with pytest.raises(errors.CanceledError, match="interrupted"):
        await client.raw("relay", "leave", hostport=await program.line())
    assert await program.end() == (3, "", "")


async def test_ctrl_c_ends_a_call(server, launch, loop_name):
    script = """
        async def main():
            async with TChannel("client") as channel:
                await channel.raw("svc", "hold", hostport=peer, timeout=1000)
        run(main())
    """
    program = await launch(script, loop_name)
    held = await server.held.get()
    program.interrupt()
    assert await held.cancelled()
    assert_interrupted(await program.end())


async def test_ctrl_c_ends_a_threaded_call(server, launch):
    script = """
        with sync.TChannel("client", drain_timeout=1000) as channel:
            call = channel.raw("svc", "hold", hostport=peer, timeout=1000)
            say("waiting")
            while not call.done():
                time.sleep(0.01)
    """
    program = await launch(script)
    assert await program.line() == "waiting"
    held = await server.held.get()
    program.interrupt()
    assert await held.cancelled()
    assert_interrupted(await program.end())


@pytest.mark.parametrize("ending", ["return", "sys.exit()"])
async def test_the_interpreter_exits_quietly_with_calls_in_flight(
    server, launch, loop_name, ending
):
    script = f"""
        channel = TChannel("both", call_timeout=1000)
        @channel.raw.register
        async def relay(request):
            await channel.raw("svc", "hold", hostport=peer)
        async def main():
            channel.listen()
            calls = [
                asyncio.create_task(channel.raw("both", "relay", hostport=channel.hostport)),
                asyncio.create_task(channel.raw.stream("svc", "hold", hostport=peer)),
            ]
            await asyncio.to_thread(sys.stdin.readline)
            {ending}
        run(main())
    """
    program = await launch(script, loop_name)
    held = [await server.held.get() for _ in range(2)]
    program.process.stdin.write(b"\n")
    assert await program.end() == (0, "", "")
    assert all([await request.cancelled() for request in held])


async def test_the_interpreter_exits_while_its_background_thread_is_busy(launch):
    script = """
        import threading
        channel, busy = sync.TChannel("client", known_peers=[peer]), threading.Semaphore(0)
        def again(_=None):
            busy.release()
            channel.raw("svc", "echo", bytes(100_000)).add_done_callback(again)
        for _ in range(8):
            again()
        for _ in range(50):
            busy.acquire()
    """
    for program in [await launch(script) for _ in range(3)]:
        assert await program.end() == (0, "", "")


async def test_forked_workers_serve_the_port_that_their_parent_bound(launch, loop_name):
    script = """
        channel = TChannel("worker", known_peers=[peer])
        @channel.raw.register
        async def last(request):
            await channel.raw("svc", "echo")
            await channel.close()
            return str(os.getpid())
        channel.listen()
        run(channel.ping())
        for _ in range(2):
            if os.fork() == 0:
                import signal
                signal.alarm(60)
                run(channel.serve_forever())
                sys.exit()
        say(channel.hostport)
        say(os.wait()[1], os.wait()[1])
    """
    program = await launch(script, loop_name)
    hostport, workers = await program.line(), set()
    for _ in range(2):
        async with TChannel("client") as client:
            workers.add(int((await client.raw("worker", "last", hostport=hostport)).body))
    assert len(workers - {program.process.pid}) == 2
    assert await program.end() == (0, "0 0\n", "")


async def test_a_fork_inside_the_loop_leaves_the_parent_its_calls(server, launch, loop_name):
    script = """
        import gc, multiprocessing
        channel = TChannel("client", known_peers=[peer])
        async def child():
            async with channel:
                say((await channel.raw("svc", "echo", "child")).body.decode())
            gc.collect()
        async def main():
            async with channel:
                held = asyncio.create_task(channel.raw("svc", "hold"))
                await channel.ping()
                process = multiprocessing.get_context("fork").Process(target=lambda: run(child()))
                process.start()
                process.join()
                say("joined", process.exitcode)
                say((await held).body.decode())
        run(main())
    """
    program = await launch(script, loop_name)
    held = await server.held.get()
    assert [await program.line(), await program.line()] == ["child", "joined 0"]
    held.release.set()
    assert await program.end() == (0, "released\n", "")


async def test_threads_with_a_loop_and_a_channel_each_call_one_another(server):
    async def work(name):
        async with TChannel(name, known_peers=[server.hostport]) as channel:
            channel.raw.register("name")(lambda request: name)
            calls = (channel.raw("svc", "back", name) for _ in range(200))
            return {response.body.decode() for response in await asyncio.gather(*calls)}

    @server.raw.register
    async def back(request):
        return (await server.raw(request.body.decode(), "name", hostport=request.peer)).body

    runs = {"a": asyncio.run, "b": asyncio.run, "c": uvloop.run, "d": uvloop.run}
    threads = (asyncio.to_thread(run, work(name)) for name, run in runs.items())
    assert await asyncio.gather(*threads) == [{name} for name in runs]


@pytest.mark.parametrize("run", [asyncio.run, uvloop.run])
def test_a_cancellation_at_any_moment_leaves_nothing_behind(run, caplog):
    async def main():
        server, handlers = TChannel("svc", drain_timeout=1000), set()

        @server.raw.register
        async def hold(request):
            handlers.add(asyncio.current_task())
            await asyncio.Event().wait()

        server.listen()
        # Each turn of the loop is another moment: dialing, the handshake, sending, waiting.
        for turns in range(40):
            async with TChannel("client", drain_timeout=1000) as client:
                body = bytes(turns % 2 * 1_000_000)
                call = client.raw("svc", "hold", body, hostport=server.hostport, timeout=1000)
                task = asyncio.create_task(call)
                for _ in range(turns):
                    await asyncio.sleep(0)
                task.cancel()
                await asyncio.wait([task])
                assert task.cancelled()
        await server.close()
        assert handlers and all(handler.cancelled() for handler in handlers)
        assert asyncio.all_tasks() == {asyncio.current_task()}

    run(asyncio.sleep(0))
    gc.collect()  # What earlier tests left must not be closed meanwhile.
    before = len(os.listdir("/dev/fd"))
    run(main())
    assert len(os.listdir("/dev/fd")) == before
    assert not caplog.records


def test_the_thread_that_imported_the_module_may_end():
    script = """
        import threading
        def use():
            print(__import__("tchannel").TChannel("a").name)
        for _ in range(3):
            thread = threading.Thread(target=use)
            thread.start()
            thread.join()
    """
    assert subprocess.check_output([sys.executable, "-c", textwrap.dedent(script)]) == b"a\n" * 3

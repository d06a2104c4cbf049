"""The `tchannel` command."""

import asyncio
import itertools
import json
import os
import pty
import re
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest
from harness import ALL, BIN, OURS, PATIENCE, ROOT, Peer, Server, assert_echoes, pattern, run

from tchannel import TChannel, health

TCHANNEL = BIN / "tchannel"
FROM_PIP = Path(sys.executable).with_name("tchannel")
IDL = ROOT / "interop/simple.thrift"
CAPTURES = ROOT / "core/tests/engine/captures"
DATA = {"b1": True, "s2": "é", "i3": 7}


def fail(*arguments):
    done = subprocess.run([TCHANNEL, *arguments], capture_output=True, text=True)
    assert done.stdout == ""
    return done.returncode, done.stderr


@pytest.mark.parametrize("name", ALL)
def test_every_implementation_is_echoed_and_answers_a_ping(name):
    with Server([TCHANNEL, "echo", "--listen", "127.0.0.1:0"]) as echo, Peer(name) as peer:
        assert_echoes(peer, echo, b"headers", pattern(100_000), service="echo")
        result = peer.call_json(echo, "echo", {"k": "v"}, {"n": 1}, service="echo")
        assert result == ("ok", {"k": "v"}, {"n": 1})
        output = run(
            TCHANNEL, "ping", "-p", peer.address, "-c", "2", "-i", "1ms", "--timeout", "20s"
        )
        assert re.fullmatch(rf"(pong from {peer.address} in [\d.]+ ms\n){{2}}", output)


def test_the_python_package_carries_the_command():
    with Server([FROM_PIP, "echo"]) as echo:
        assert run(FROM_PIP, "call", "-p", echo.address, "-r", "echo", "echo", "é") == "é"
        refused = subprocess.run([FROM_PIP, "call", "-p", echo.address, "echo", "other"])
        assert refused.returncode == 6
    assert "Usage: tchannel " in run(sys.executable, "-m", "tchannel", "--help")


@pytest.mark.parametrize("command", [TCHANNEL, FROM_PIP], ids=["cargo", "pip"])
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_echo_cleanly(command, number):
    with Server([command, "echo"]) as echo:
        assert echo.address.startswith("127.0.0.1:")
        echo.process.send_signal(number)
        assert echo.process.wait(PATIENCE) == 0 and echo.log() == ""


def test_failures_have_tcurls_exit_codes_and_name_the_cause():
    with socket.create_server(("127.0.0.1", 0)) as silent:
        address = f"127.0.0.1:{silent.getsockname()[1]}"
        code, message = fail("ping", address, "--timeout", "100")
        assert code == 1 and f"the ping to {address} timed out after 100 ms" in message
        code, message = fail("echo", "--listen", address)
        assert code == 7 and f"cannot listen on {address}" in message
    code, message = fail("ping", address)
    assert code == 7 and f"cannot connect to {address}" in message
    code, message = fail("ping", "4040")
    assert code == 125 and "expected host:port" in message


def tchannel(*arguments, input=b""):
    done = subprocess.run([TCHANNEL, *arguments], capture_output=True, input=input)
    return done.returncode, done.stdout, done.stderr.decode()


@pytest.fixture(scope="module")
def peer():
    with Peer("python") as peer:
        yield peer


@pytest.mark.parametrize("name", ALL)
def test_call_speaks_each_scheme_with_every_implementation(name):
    with Peer(name) as server:

        def call(*arguments, **options):
            return tchannel("call", "-p", server.address, "peer", *arguments, **options)

        assert call("echo", "-r", "-f", "-", input=pattern(100_000)) == (0, pattern(100_000), "")
        code, body, headers = call("jecho", '{"n": 1}', "--headers", '{"k": "v"}', "--verbose")
        assert (code, json.loads(body), json.loads(headers)) == (0, {"n": 1}, {"k": "v"})
        assert call("fail", "--raw", "-3", "why")[:2] == (126, b"why")
        assert call("busy", "-r")[0] == 3
        # Ours offer their IDL.
        idl = () if name in OURS else ("-t", IDL)
        code, body, _ = call("SimpleService::Call", json.dumps({"arg": DATA}), *idl)
        assert (code, json.loads(body)) == (0, DATA)
        assert call("SimpleService::Simple", *idl)[:2] == (
            126,
            b'{"simpleErr":{"message":"boom"}}\n',
        )
        if name != "npm":
            assert tchannel("health", "-p", server.address) == (0, b"OK\n", "")
            assert call("--health") == (0, b"OK\n", "")


def test_a_mistake_in_a_call_is_named(peer):
    for arguments, cause in [
        (
            ["SimpleService::call"],
            "the methods are: Fleet::Act, Fleet::Notify, SimpleService::Call",
        ),
        (["SimpleService::Call", '{"arg": {"b1": 1}}'], "Call_args.arg.b1: expected bool"),
        (["jecho", "hello"], "not JSON (-r sends it raw)"),
        (["jecho", "-2", '{"k": 1}'], "not a JSON object of strings"),
        (["jecho", "-f", "missing.json"], "cannot read missing.json"),
        ([], "an ENDPOINT must follow"),
    ]:
        code, message = fail("call", "-p", peer.address, "peer", *arguments)
        assert code == 125 and cause in message
    with Peer("volo", "default") as volo:
        to = f"ttheader://{volo.address}"
        assert "name its file with -t" in fail("call", "-p", to, "peer", "A::b")[1]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_from_windows_are_read(peer, tmp_path, encoding):
    (tmp_path / "peers.json").write_text(f'[\r\n"{peer.address}"]', encoding)
    (tmp_path / "body.json").write_text('"é"\r\n', encoding)
    files = ("-P", tmp_path / "peers.json", "-f", tmp_path / "body.json")
    assert json.loads(run(TCHANNEL, "call", "peer", "jecho", *files)) == "é"


def test_a_terminal_gets_no_control_characters(peer):
    ours, theirs = pty.openpty()
    command = [TCHANNEL, "call", "-p", peer.address, "peer", "echo", "-r", "-f", "-"]
    subprocess.run(command, input=b"\x1b[2J\xff", stdout=theirs, check=True)
    assert os.read(ours, 100) == rb"\u{1b}[2J\xff" + b"\r\n"
    os.close(ours), os.close(theirs)


async def test_routing_flags_and_an_unhealthy_service():
    async with TChannel("svc") as channel:
        channel.json.register("who")(lambda request: request.transport.to_dict())
        unwell = health.HealthStatus(False, "warming\nup")
        channel.thrift.register(health.Meta, "health")(lambda request: unwell)
        channel.listen()
        to = ("-p", channel.hostport, "svc")
        assert await asyncio.to_thread(tchannel, "health", *to) == (
            124,
            b"NOT OK: warming\\nup\n",
            "",
        )
        flags = ("--sk", "7", "--rd", "other", "--caller", "me")
        _, body, _ = await asyncio.to_thread(tchannel, "call", *to, "who", *flags)
        assert json.loads(body) == {"as": "json", "cn": "me", "sk": "7", "rd": "other"}


async def test_an_interrupted_bench_reports_what_it_has():
    calls, busy = itertools.count(), asyncio.Event()

    async def echo(request):
        if next(calls) == 3:
            busy.set()
        return b""

    async with TChannel("peer") as server:
        server.raw.register("echo")(echo)
        server.listen()
        command = f"bench -p {server.hostport} peer echo -r -c 1 --time 1000s --json".split()
        bench = await asyncio.create_subprocess_exec(TCHANNEL, *command, stdout=subprocess.PIPE)
        await asyncio.wait_for(busy.wait(), PATIENCE)
        bench.send_signal(signal.SIGINT)
        output, _ = await asyncio.wait_for(bench.communicate(), PATIENCE)
    assert bench.returncode == 0 and json.loads(output)["calls"] >= 2


def test_bench_counts_its_calls(peer):
    bench = (TCHANNEL, "bench", "-p", peer.address, "peer")
    report = json.loads(
        run(
            *bench,
            "SimpleService::Call",
            json.dumps({"arg": DATA}),
            "-n",
            "50",
            "--rate",
            "500",
            "--json",
        )
    )
    assert (report["calls"], report["errors"]) == (50, {})
    assert sum(bucket["count"] for bucket in report["histogram"]) == 50
    assert (
        0
        < report["latency_ms"]["p50"]
        <= report["latency_ms"]["p99"]
        <= report["latency_ms"]["max"]
    )
    text = run(*bench, "echo", "-r", "-n", "300", "-c", "7")
    assert text.startswith("300 calls in ") and "p99.9" in text and "█" in text
    assert fail(*bench[1:], "busy", "-r")[0] == 3


def test_decode_shows_every_capture_from_binary_or_hex():
    for capture in CAPTURES.glob("*.bin"):
        text = run(TCHANNEL, "decode", capture)
        assert text.startswith("@0 init re") and text.replace("\n", "").isprintable()
        assert run(TCHANNEL, "decode", input=capture.read_bytes().hex("\n", 30)) == text
    text = run(TCHANNEL, "decode", CAPTURES / "go-small.client.bin")
    assert "checksum: crc32 0x0252ea56, correct" in text and 'arg2: 2 bytes "hd"' in text


def test_decode_names_the_offset_and_cause_of_damage():
    data = (CAPTURES / "go-small.client.bin").read_bytes()
    call, ping = int.from_bytes(data[:2], "big"), len(data) - 16
    for damaged, cause in [
        (data.replace(b"hd", b"HD"), f"at offset {call}: crc32 checksum mismatch"),
        (data[:-3], f"at offset {ping}: the input ends 13 bytes into a frame"),
        (data + b"\0\x10\x23", f"at offset {len(data)}: unknown frame type 0x23"),
    ]:
        code, text, message = tchannel("decode", input=damaged)
        assert code == 127 and cause in message and b"call req" in text
    assert "line 2: 'g' is no hex digit" in tchannel("decode", input=b"00\n0g")[2]


def test_completions_are_a_script_that_bash_takes():
    script = run(TCHANNEL, "completions", "bash")
    assert run("bash", "-c", f"{script}\ncomplete -p tchannel").endswith(" tchannel\n")


@pytest.mark.parametrize("name", ["python", "npm", "tchannel-go"])
def test_call_speaks_http(name):
    url = "/p?q=".ljust(300, "u")
    with Peer(name) as server:
        arguments = ["web", url, "body", "--http", "PUT", "-2", '{"x-a": "1"}', "--verbose"]
        command = [TCHANNEL, "call", "-p", server.address, *arguments]
        done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr[:4]) == (0, "body", "201 ")
    assert {"x-a: 1", f"x-line: put {url}"} <= {*done.stderr.lower().splitlines()}

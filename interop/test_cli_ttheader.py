"""The `tchannel` command over TTHeader and plain Thrift."""

import json
import socket
import ssl
import struct
import subprocess
import time
import urllib.request
import zlib
from http.client import HTTPException

import pytest
from harness import BIN, PATIENCE, ROOT, Peer, Server, run

TCHANNEL = BIN / "tchannel"
ECHO, SIMPLE = ROOT / "cli/src/echo.thrift", ROOT / "interop/simple.thrift"
ECHOES = {"kitex": BIN / "interop/kitex/echo", "volo": ROOT / "build/volo/debug/volo-echo"}


@pytest.fixture
def echo():
    with Server([TCHANNEL, "echo"]) as server:
        yield server


def call_echo(peer, *options):
    return json.loads(
        run(TCHANNEL, "call", "-p", peer, *options, "echo", "Echo::echo", '{"data": "aGk="}')
    )


def test_echo_answers_every_dialect_on_one_port_and_offers_its_idl(echo):
    forms = ["{}", "ttheader://{}", "framed://{}", "buffered://{}?compact"]
    for form in [
        *forms,
        "ttheader://{}?zlib&crc32c&unframed",
        "ttheader://{}?snappy&compact&multiplex",
    ]:
        assert call_echo(form.format(echo.address)) == "aGk="


@pytest.mark.parametrize("name", ECHOES)
@pytest.mark.parametrize("mode", ["pooled", "multiplex"])
def test_echo_and_bench_with_kitex_and_volo(echo, name, mode):
    program = ["env", f"MODE={mode}", ECHOES[name]]
    assert int(run(*program, "call", echo.address, "8", "100", "0", "300").split()[1]) > 0
    with Server([*program, "serve"]) as server:
        peer = f"ttheader://{server.address}" + "?multiplex" * (mode == "multiplex")
        assert call_echo(peer, "-t", ECHO) == "aGk="
        load = ["-t", ECHO, "echo", "Echo::echo", '{"data": "aGk="}', "-n", "200", "--json"]
        report = json.loads(run(TCHANNEL, "bench", "-p", peer, *load))
        assert (report["calls"], report["errors"]) == (200, {})
        if (name, mode) == ("volo", "pooled"):
            assert call_echo(f"{peer}?compact", "-t", ECHO) == "aGk="


def test_call_sends_keys_and_shows_a_business_error():
    with Peer("kitex", "ttheader") as kitex:
        call = [TCHANNEL, "call", "-p", f"ttheader://{kitex.address}", "-t", SIMPLE, "peer"]
        keys = ["-T", "log-id=L", "-T", "idc=I", "-T", "acl-token=A=", "--headers", '{"near": "1"}']
        assert (
            json.loads(run(*call, "Fleet::Act", '{"what": "origin"}', *keys)) == "L,default,I,A=,1,"
        )
        run(*call, "Fleet::Notify", '{"text": "hello"}')
        kitex.expect_event("hello")
        refused = subprocess.run([*call, "Fleet::Act", '{"what": "refuse"}'], capture_output=True)
        assert refused.returncode != 0
        assert json.loads(refused.stdout) == {
            "businessError": {"code": 404, "message": "gone", "extra": {"k": "v"}}
        }


def test_decode_shows_what_kitex_sends():
    with socket.create_server(("127.0.0.1", 0)) as listener, Peer("kitex", "crc32c") as kitex:
        kitex.send("fleet", "{}:{}".format(*listener.getsockname()), "Act", 20_000, "\x1b[2J")
        with listener.accept()[0] as connection, connection.makefile("rb") as reader:
            length = reader.read(4)
            capture = length + reader.read(int.from_bytes(length, "big"))

    def decode(data):
        done = subprocess.run([TCHANNEL, "decode"], input=data, capture_output=True)
        return done.returncode, (done.stdout + done.stderr).decode()

    code, text = decode(capture)
    assert code == 0 and "\x1b" not in text
    for line in ["@0 TTHeader", "2 (log-id): L", "acl-token: A", "isn: Fleet", "call: Act, id"]:
        assert line in text
    assert decode(capture.hex().encode()) == (0, text)
    for damaged, why in [
        (capture[:-1] + b"x", "crc32c mismatch"),
        (capture + capture[:30], "30 bytes into"),
    ]:
        code, text = decode(damaged)
        assert code == 127 and why in text


def wait_for_log(server, text):
    limit = time.monotonic() + PATIENCE
    while text not in server.log():
        assert time.monotonic() < limit, server.log()
        time.sleep(0.01)


def test_http_and_tls_clients_are_named_in_the_log(echo):
    with pytest.raises((OSError, HTTPException)):
        urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"http://{echo.address}/")
    wait_for_log(echo, "speaks HTTP")
    host, port = echo.address.split(":")
    with socket.create_connection((host, port)) as plain, pytest.raises(OSError):
        ssl.create_default_context().wrap_socket(plain, server_hostname="localhost")
    wait_for_log(echo, "speaks TLS")


def test_a_compression_bomb_takes_no_memory(echo):
    packer = zlib.compressobj(1)
    bomb = b"".join(packer.compress(bytes(1 << 20)) for _ in range(200)) + packer.flush()
    message = struct.pack(">HHiH", 0x1000, 0, 1, 1) + b"\0\x01\x01\0" + bomb
    with socket.create_connection(tuple(echo.address.split(":"))) as connection:
        connection.sendall(struct.pack(">I", len(message)) + message)
        assert connection.recv(1) == b""
    wait_for_log(echo, "expands beyond max_message_bytes")
    assert echo.peak_mib() < 30
    assert call_echo(f"ttheader://{echo.address}") == "aGk="

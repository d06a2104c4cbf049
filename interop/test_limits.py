"""Our five servers, with small limits, against clients that go past them.

Throughout, a server's resident memory stays under a cap, and a client that behaves is served. What
must not be kept is sent in amounts far above that cap.
"""

import contextlib
import functools
import itertools
import os
import resource
import struct
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from harness import (
    BAD_REQUEST,
    BUSY,
    CANCELLED,
    OURS,
    PATIENCE,
    TIMEOUT,
    Peer,
    assert_echoes,
    pattern,
)
from test_sockets import Client, call, frame

MIB = 1 << 20
OPTIONS = {
    "max_message_bytes": 1 * MIB,
    "max_connection_buffer_bytes": 2 * MIB,
    "max_channel_buffer_bytes": 4 * MIB,
    "max_unsent_bytes": MIB // 4,
    "max_inbound_calls": 32,
    "handshake_timeout": 1000,
    "keepalive_interval": 100,
    "keepalive_timeout": 1000,
}
#: Above what the server had when it began to listen. Most is for garbage that awaits collection.
CAP_MIB = 96
FLOOD = 256 * MIB

INIT_REQ, CALL_REQ, CALL_RES, CONTINUE, CANCEL, CLAIM = 0x01, 0x03, 0x04, 0x13, 0xC0, 0xC1
PING_REQ, PING_RES, ERROR = 0xD0, 0xD1, 0xFF
PIECE = pattern(60_000)


def sized(data, width=2):
    return len(data).to_bytes(width, "big") + data


def start(id, body=b"", *, more=True, ttl=100_000, tracing=bytes(25), headers=()):
    """The first frame of a call to `echo`."""
    texts = [b"as", b"raw", b"cn", b"t", *headers]
    head = struct.pack(">?I", more, ttl) + tracing + b"\x04peer" + bytes([len(texts) // 2])
    head += b"".join(sized(text, 1) for text in texts)
    return frame(CALL_REQ, id, head + b"\0" + sized(b"echo") + sized(b"") + sized(body))


def go_on(id, body, more=True):
    return frame(CONTINUE, id, bytes([more, 0]) + sized(body))


def ttheader_call(id, text):
    """`SimpleService::Call`, whose answer holds `text` too."""
    data = b"\2\0\1\1" + b"\x0b\0\2" + sized(text, 4) + b"\x08\0\3\0\0\0\0" + b"\0"
    message = b"\x80\1\0\1" + sized(b"Call", 4) + struct.pack(">I", id) + b"\x0c\0\1" + data + b"\0"
    return sized(struct.pack(">HHIH", 0x1000, 0, id, 1) + bytes(4) + message, 4)


def refusals(client):
    """The errors that all sent so far has earned, as an id, a code and a message each."""
    client.socket.sendall(frame(PING_REQ, 1, b""))
    found = []
    while (answer := client.read())[0] != PING_RES:
        kind, id, payload = answer
        assert kind == ERROR
        found.append((id, payload[0], payload[28:].decode()))
    return found


def assert_refused(found, code, text):
    assert found and all(got == code and text in message for _, got, message in found), found[:9]


def is_hung_up_on(client):
    with contextlib.suppress(ConnectionError):
        return client.input.read(1) == b""
    return True


def wait_until(condition):
    limit = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < limit
        time.sleep(0.01)


def descriptors(server):
    return len(os.listdir(f"/proc/{server.process.pid}/fd"))


class Limited(Peer):
    def __init__(self, name, caller):
        options = " ".join(f"{option}={value}" for option, value in OPTIONS.items())
        language = "python" if name == "uvloop" else name
        super().__init__(language, env={"PEER_OPTIONS": options, "PEER_LOOP": name})
        self.caller = caller
        # uvloop reads 8 MiB from each socket before any handler has its turn.
        self.began_mib, self.cap_mib = self.peak_mib(), CAP_MIB * (2 if name == "uvloop" else 1)
        self.logged = 0

    def assert_serves(self, length=100):
        assert_echoes(self.caller, self, b"", pattern(length))

    def expect_log(self, text, count=1):
        wait_until(lambda: self.log()[self.logged :].count(text) >= count)


@pytest.fixture(scope="module", params=[*OURS, "uvloop"])
def running(request):
    with Peer("rust") as caller, Limited(request.param, caller) as server:
        server.assert_serves()
        yield server


@pytest.fixture
def server(running):
    before, running.logged = descriptors(running), len(running.log())
    Path(f"/proc/{running.process.pid}/clear_refs").write_text("5")  # Forgets the peak.
    yield running
    grown = running.peak_mib() - running.began_mib
    print(f"{running.name} grew by {grown:.0f} MiB")
    assert grown < running.cap_mib
    wait_until(lambda: descriptors(running) <= before)
    # This needs room in the buffers, which are therefore free again.
    running.assert_serves(OPTIONS["max_message_bytes"])


@pytest.fixture
def connect(server):
    with contextlib.ExitStack() as clients:
        yield lambda handshake=True: clients.enter_context(Client(server, handshake))


def test_what_is_never_finished_is_given_up_in_time(server, connect):
    # Nothing, too little to tell the protocol, and the start of the longest init req.
    openings = [b"", b"\xff", frame(INIT_REQ, 1, bytes(65_519))[:100]] * 40
    # Memory must not follow a length that is only claimed.
    thrift = [ttheader_call(1, bytes(1_000_000))[:100]] * 120
    silent = []
    for opening in openings + thrift:
        silent.append(connect(handshake=False))
        silent[-1].socket.sendall(opening)
    caller = connect()
    caller.socket.sendall(start(2, PIECE, ttl=1000))
    server.assert_serves()

    caller.expect_error(2, TIMEOUT, "ttl")
    assert all(map(is_hung_up_on, silent))
    server.expect_log("no handshake within handshake_timeout", len(openings))
    server.expect_log("sent nothing within keepalive_timeout", len(thrift))


def test_endless_continuation_frames_earn_one_error_and_are_not_kept(server, connect):
    client, frames = connect(), go_on(2, PIECE) * 16
    client.socket.sendall(start(2))
    for turn in range(FLOOD // len(frames)):
        client.socket.sendall(frames)
        if turn % 100 == 0:
            server.assert_serves()
    found = refusals(client)
    assert len(found) == 1
    assert_refused(found, BAD_REQUEST, "max_message_bytes")


def test_continuation_frames_that_hold_next_to_nothing_cost_next_to_nothing(server, connect):
    client, count = connect(), FLOOD // 2 // len(PIECE)
    client.socket.sendall(start(2))
    # Each byte that is kept arrives among many that are not: an answer to no call.
    frames = go_on(2, b"x") + go_on(2, b"") * 50 + frame(0x14, 9, b"\1\0" + sized(PIECE))
    for _ in range(count):
        client.socket.sendall(frames)
    client.socket.sendall(go_on(2, b"", more=False))
    kind, id, payload = client.read()
    assert (kind, id) == (CALL_RES, 2) and payload.endswith(sized(b"x" * count))


def test_unfinished_messages_are_limited_on_a_connection_and_on_all(server, connect):
    def send_unfinished(client, count):
        for id in range(2, 2 + count):
            client.socket.sendall(start(id, PIECE) + go_on(id, PIECE) * 14)
        return refusals(client)

    # Two such messages fit a connection, and four the channel.
    first = connect()
    found = send_unfinished(first, 20)
    assert [id for id, _, _ in found] == list(range(4, 22))
    assert_refused(found, BUSY, "max_connection_buffer_bytes")
    assert send_unfinished(connect(), 2) == []
    for _ in range(20):
        assert_refused(send_unfinished(connect(), 1), BUSY, "max_channel_buffer_bytes")

    # TTHeader has no way to refuse a message that is not whole.
    thrift = connect(handshake=False)
    with contextlib.suppress(ConnectionError):
        thrift.socket.sendall(ttheader_call(1, bytes(1_000_000))[:-1])
    assert is_hung_up_on(thrift)
    server.expect_log("max_channel_buffer_bytes")
    server.assert_serves()

    first.socket.sendall(go_on(2, b"", more=False))
    assert first.read()[:2] == (CALL_RES, 2)


def test_calls_past_max_inbound_calls_are_busy(server, connect):
    client, limit = connect(), OPTIONS["max_inbound_calls"]
    client.socket.sendall(b"".join(start(id) for id in range(2, 1002)))
    found = refusals(client)
    assert [id for id, _, _ in found] == list(range(2 + limit, 1002))
    assert_refused(found, BUSY, "max_inbound_calls")
    server.assert_serves()

    client.socket.sendall(frame(CANCEL, 2, bytes(31)) + call(2000, b"body"))
    client.expect_error(2, CANCELLED, "cancelled")
    assert client.read()[:2] == (CALL_RES, 2000)


#: What makes the bytes for an id, and whether a handshake comes first.
FLOODS = {
    "calls": (lambda id: call(id, PIECE), True),
    "long calls": (
        lambda id: start(id, PIECE) + go_on(id, PIECE) * 7 + go_on(id, b"", False),
        True,
    ),
    "pings": (lambda id: frame(PING_REQ, id, b"") * 4096, True),
    "ttheader": (lambda id: ttheader_call(id, b"x" * len(PIECE)), False),
}


@pytest.mark.parametrize("flood", FLOODS)
def test_a_client_that_never_reads_is_not_read_and_then_dropped(server, connect, flood):
    def send():
        sent = 0
        for id in itertools.count(2):
            client.socket.sendall(data := make(id))
            assert (sent := sent + len(data)) < FLOOD

    make, handshake = FLOODS[flood]
    client = connect(handshake)
    with ThreadPoolExecutor() as pool:
        sender = pool.submit(send)
        while not sender.done():
            server.assert_serves()
            time.sleep(0.05)
        assert isinstance(sender.exception(), ConnectionError)
    server.expect_log("read nothing within keepalive_timeout")


def tracing_of(number):
    return struct.pack(">QQQB", number, 0, number, 0)


@functools.cache
def claims(count):
    head = frame(CLAIM, 2, struct.pack(">I", 100_000) + bytes(25))[:-25]
    return b"".join(head + tracing_of(number) for number in range(1, count + 1))


def test_of_a_flood_of_claims_only_the_last_are_kept(server, connect):
    client, count = connect(), 1_000_000
    client.socket.sendall(claims(count))
    server.assert_serves()
    # The server's own address stands in for the other server of a backup request.
    headers = [b"caf", server.address.encode()]
    for id, number in enumerate([count - 9_999, count - 10_000], 2):
        client.socket.sendall(start(id, more=False, tracing=tracing_of(number), headers=headers))
    client.expect_error(2, CANCELLED, "claimed")
    assert client.read()[:2] == (CALL_RES, 3)


def test_without_descriptors_open_connections_are_served_and_accepting_resumes(server, connect):
    pid, served = server.process.pid, connect()
    usual = resource.prlimit(pid, resource.RLIMIT_NOFILE)
    limit = descriptors(server) + 10
    resource.prlimit(pid, resource.RLIMIT_NOFILE, (limit, usual[1]))
    try:
        began, crowd = time.monotonic(), [connect(handshake=False) for _ in range(40)]
        for client in crowd:
            with contextlib.suppress(ConnectionError):
                client.socket.sendall(frame(INIT_REQ, 1, b"\0\2\0\0"))
        if server.name == "node":
            # libuv keeps a descriptor in reserve, with which it accepts and hangs up.
            assert is_hung_up_on(crowd[-1])
        else:
            server.expect_log("cannot accept")
        for id in range(2, 100):
            served.socket.sendall(call(id, b"body"))
            assert served.read()[:2] == (CALL_RES, id)

        for client in crowd[:-1]:
            client.__exit__()
        if server.name == "node":
            wait_until(lambda: descriptors(server) <= limit - 10)
        else:
            assert crowd[-1].read()[:2] == (2, 1)
        connect()
        # It pauses between attempts, and so neither spins nor fills the log.
        lines = server.log()[server.logged :].count("\n")
        assert lines <= 2 + 10 * (time.monotonic() - began)
    finally:
        resource.prlimit(pid, resource.RLIMIT_NOFILE, usual)

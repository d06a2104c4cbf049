"""Our five servers against a client that writes its own bytes: bad ones, or too many."""

import socket
import struct

import pytest
from harness import BAD_REQUEST, OURS, PATIENCE, UNEXPECTED, Peer, assert_echoes, pattern

NO_ID = 0xFFFFFFFF


def frame(kind, id, payload):
    return struct.pack(">HBxI8x", 16 + len(payload), kind, id) + payload


def call(id, body, checksum=b"\0"):
    head = b"\0" + struct.pack(">I", 100_000) + bytes(25) + b"\x04peer\x02\x02as\x03raw\x02cn\x01t"
    return frame(3, id, head + checksum + b"\0\x04echo\0\0" + struct.pack(">H", len(body)) + body)


class Client:
    def __init__(self, server, handshake=True):
        host, port = server.address.split(":")
        self.socket = socket.create_connection((host, int(port)), PATIENCE)
        self.input = self.socket.makefile("rb")
        if handshake:
            self.socket.sendall(frame(1, 1, b"\0\2\0\0"))
            assert self.read()[:2] == (2, 1)

    def read(self):
        size, kind, id = struct.unpack(">HBxI8x", self.input.read(16))
        return kind, id, self.input.read(size - 16)

    def expect_error(self, id, code, text):
        kind, got, payload = self.read()
        assert (kind, got, payload[0]) == (0xFF, id, code) and text in payload[28:].decode()

    def __enter__(self):
        return self

    def __exit__(self, *exc_info):
        self.input.close()
        self.socket.close()


@pytest.fixture(scope="module", params=OURS)
def server(request):
    with Peer(request.param) as peer:
        yield peer


def test_a_bad_call_ends_only_that_call(server):
    with Client(server) as client:
        client.socket.sendall(call(2, b"body", checksum=b"\3\0\0\0\0") + call(3, b"body"))
        client.expect_error(2, BAD_REQUEST, "checksum mismatch")
        assert client.read()[:2] == (4, 3)


@pytest.mark.parametrize("handshake", [False, True])
def test_bad_framing_ends_only_that_connection(server, handshake):
    with Client(server) as good, Client(server, handshake) as bad:
        # The error frame must arrive although the server has much left to read.
        bad.socket.sendall(frame(0x23, 2, b"") + pattern(1_000_000))
        bad.expect_error(NO_ID, 0xFF, "unknown frame type 0x23" if handshake else "wrong magic")
        assert bad.input.read() == b""
        good.socket.sendall(call(2, b"body"))
        assert good.read()[:2] == (4, 2)


def test_a_client_that_does_not_read_is_made_to_wait_and_loses_nothing(server):
    body, sent, pending = pattern(60_000), 0, b""
    with Client(server) as greedy, Client(server) as other:
        greedy.socket.settimeout(1)
        with pytest.raises(TimeoutError):
            # Far more than the kernel's buffers and max_unsent_bytes together.
            while sent < 4000:
                if not pending:
                    pending, sent = call(sent + 2, body), sent + 1
                pending = pending[greedy.socket.send(pending) :]
        other.socket.sendall(call(2, b"body"))
        assert other.read()[:2] == (4, 2)
        greedy.socket.settimeout(PATIENCE)
        assert all(greedy.read()[2].endswith(body) for _ in range(sent - 1))


def test_a_reset_while_the_server_writes_does_no_harm(server):
    for _ in range(20):
        with Client(server) as client:
            client.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            client.socket.sendall(b"".join(call(id, pattern(60_000)) for id in range(2, 22)))
    assert_echoes(server, server, b"", b"alive")


@pytest.mark.parametrize("name", ["python", "node", "go"])
def test_a_handler_that_throws_is_logged_as_text(name):
    with Peer(name) as server:
        failure = server.call(server, "throw", body=b"boom\x1b[2J\nforged")
        assert failure.code == UNEXPECTED and r"boom\u{1b}[2J\nforged" in failure.message
        # Ending the peer lets it finish its log.
        server.process.stdin.close()
        server.process.wait(PATIENCE)
        log = server.log()
    assert "handler for peer::throw failed" in log
    assert "\x1b" not in log and "\nforged" not in log

"""Starts the worker programs, and calls them with bytes that the tests write themselves."""

import struct

from harness import WORKERS, Server
from test_limits import CALL_REQ, CALL_RES, CANCEL, ERROR, PIECE, go_on, sized
from test_sockets import Client, frame

MIB = 1 << 20
HOUR = 3_600_000


def request(id, endpoint, body=b"", ttl=HOUR, service=b"worker"):
    """The frames of a raw call."""
    first, *rest = [body[at : at + len(PIECE)] for at in range(0, len(body) or 1, len(PIECE))]
    head = struct.pack(">?I", bool(rest), ttl) + bytes(25) + sized(service, 1)
    args = sized(endpoint.encode()) + sized(b"") + sized(first)
    frames = [frame(CALL_REQ, id, head + b"\2\2as\3raw\2cn\1t\0" + args)]
    frames += [go_on(id, piece, at < len(rest)) for at, piece in enumerate(rest, 1)]
    return b"".join(frames)


def cancel(id):
    return frame(CANCEL, id, bytes(31))


def thrift_request(id, endpoint, body=b""):
    """The same work as a call of `Echo::echo` in TTHeader."""
    args = b"\x0b\0\1" + sized(endpoint.encode() + b" " + body, 4) + b"\0"
    message = b"\x80\1\0\1" + sized(b"echo", 4) + struct.pack(">I", id) + args
    return sized(struct.pack(">HHIH", 0x1000, 0, id, 1) + bytes(4) + message, 4)


def read_thrift(client):
    return client.input.read(int.from_bytes(client.input.read(4), "big"))


def outcomes(client, count):
    """How the next calls end, by their ids: "ok", or an error's code and message."""
    found = {}
    while len(found) < count:
        kind, id, payload = client.read()
        if kind == ERROR:
            found[id] = payload[0], payload[28:].decode()
        elif not payload[0] & 1:
            found[id] = "ok"
    return found


class Worker(Server):
    def __init__(self, name, **options):
        self.name = name
        super().__init__([*WORKERS[name], *(f"{key}={value}" for key, value in options.items())])

    def ask(self, endpoint, body=b""):
        """The numbers in the answer to one call, on a new connection."""
        with Client(self) as client:
            client.socket.sendall(request(2, endpoint, body))
            kind, _, payload = client.read()
        assert kind == CALL_RES, payload
        return [int(word) for word in payload[payload.rindex(b"\0") + 2 :].split()]

    def started(self):
        return self.ask("counts")[0]

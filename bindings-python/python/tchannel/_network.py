"""Socket helpers: TLS settings, binding a listener, and the text of addresses and errors."""

from __future__ import annotations

import contextlib
import functools
import os
import socket
import ssl
from typing import Any, NamedTuple

#: How many connections the kernel queues until they are accepted.
BACKLOG = 4096


class TlsContexts(NamedTuple):
    client: ssl.SSLContext | None
    server: ssl.SSLContext | None

    @classmethod
    def from_options(
        cls, client: ssl.SSLContext | bool | None, server: ssl.SSLContext | None
    ) -> TlsContexts:
        tls = cls(default_context() if client is True else client or None, server)
        for name, context in tls._asdict().items():
            if context is not None and not isinstance(context, ssl.SSLContext):
                raise TypeError(f"{name}_tls takes an ssl.SSLContext, not {type(context).__name__}")
        return tls


@functools.cache
def default_context() -> ssl.SSLContext:
    return ssl.create_default_context()


def bind(host: str, port: int, reuse_port: bool) -> socket.socket:
    """Prefers IPv4, because the npm and PyPI `tchannel` packages cannot dial IPv6."""
    candidates = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    family, _, _, _, address = min(candidates, key=lambda found: found[0] != socket.AF_INET)
    # asyncio turns Nagle's algorithm off only for sockets that name their protocol.
    listener = socket.socket(family, socket.SOCK_STREAM, socket.IPPROTO_TCP)
    try:
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        if reuse_port:
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
        listener.bind(address)
        listener.listen(BACKLOG)
    except OSError as error:
        listener.close()
        cause = f"cannot listen on {format_hostport(address)}: {error.strerror}"
        raise OSError(error.errno, cause) from None
    return listener


def set_tcp_keepalive(connected: socket.socket, idle: int, interval: int, probes: int) -> None:
    # macOS calls the first option TCP_KEEPALIVE.
    names = "TCP_KEEPIDLE", "TCP_KEEPALIVE", "TCP_KEEPINTVL", "TCP_KEEPCNT"
    # This fails only on a dead socket, which the first read reports.
    with contextlib.suppress(OSError):
        connected.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for name, value in zip(names, (idle, idle, interval, probes)):
            if hasattr(socket, name):
                connected.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)


def format_hostport(address: Any) -> str:
    """`host:port` for a socket's address."""
    host, port = address[:2]
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def describe_error(error: Exception) -> str:
    """The cause of `error`, without the address or the path. The engine adds those."""
    number = 0 if isinstance(error, ssl.SSLError) else getattr(error, "errno", None) or 0
    return os.strerror(number) if number > 0 else str(error) or type(error).__name__

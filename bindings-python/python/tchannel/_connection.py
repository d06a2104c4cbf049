"""One socket, between asyncio and the engine."""

from __future__ import annotations

import asyncio
from typing import TYPE_CHECKING, Any, cast

if TYPE_CHECKING:
    from ._driver import Driver


def join(address: Any) -> str:
    """`host:port` for a socket's address."""
    host, port = address[:2]
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


class Connection(asyncio.Protocol):
    """`id` is the engine's for a dial that it asked for, and 0 for a connection being accepted."""

    transport: asyncio.Transport

    def __init__(self, driver: Driver, id: int = 0) -> None:
        self._driver = driver
        self._engine = driver.engine
        self._id = id
        self._blocked = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        local, remote = transport.get_extra_info("sockname"), transport.get_extra_info("peername")
        if local is None or remote is None or not self._driver.wants(self._id):
            self.transport.abort()
            return
        # What waits in the engine can be overtaken or withdrawn; what waits here cannot.
        # With TLS, a limit of 0 would count as reached at once.
        self.transport.set_write_buffer_limits(0 if self.transport.can_write_eof() else 1)
        if self._id:
            self._engine.connected(self._id, join(local))
        else:
            self._id = self._engine.accepted(join(local), join(remote))
        self._driver.connections[self._id] = self
        self._driver.schedule()

    def data_received(self, data: bytes) -> None:
        self._engine.read(self._id, data)
        self._driver.dispatch()
        self._driver.schedule()

    def eof_received(self) -> None:
        self.connection_lost(None)

    def connection_lost(self, exc: Exception | None) -> None:
        self._engine.closed(self._id, str(exc) if exc else None)
        self._driver.schedule()

    def pause_writing(self) -> None:
        self._blocked = True

    def resume_writing(self) -> None:
        # asyncio is in the middle of its own write here.
        self._driver.loop.call_soon(self._resume)

    def _resume(self) -> None:
        self._blocked = False
        self.write()
        self._driver.schedule()

    def write(self) -> None:
        """Writes one batch, and leaves any further one to a later turn of the loop."""
        if self._blocked or self.transport.is_closing():
            return
        data = self._engine.output(self._id)
        if data is not None:
            self.transport.write(data)
            if not self._blocked and self._engine.has_output(self._id):
                self._blocked = True
                self._driver.loop.call_soon(self._resume)

"""Runs an engine on an asyncio loop: its sockets, its timer and its events."""

from __future__ import annotations

import asyncio
import contextlib
import os
import socket
from collections import deque
from collections.abc import AsyncGenerator, Callable, Coroutine
from contextvars import Context, copy_context
from typing import Any, Optional, cast

from ._acceptor import Acceptor
from ._connection import Connection, join
from ._handling import Handler, Handling, log
from ._native import Config, Engine, Inbound
from ._network import Tls, default_context, describe, look_up
from ._stream import CallFlow, Flow
from .request import Request

#: A response's status, headers, body and transport headers.
Answer = tuple[int, bytes, bytes, Optional[dict[str, str]]]
#: A service (by default the channel's), and a scheme with an endpoint (none for the fallback).
Route = tuple[Optional[str], Optional[tuple[str, str]]]


def _raise(error: BaseException) -> None:
    raise error


class Driver:
    """The engine names an `_on_` method in each event."""

    def __init__(self, config: Config, loop: asyncio.AbstractEventLoop, tls: Tls) -> None:
        self.loop = loop
        self.pid = os.getpid()
        self.engine = Engine(config, int.from_bytes(os.urandom(8), "big"))
        self.connections: dict[int, Connection] = {}
        self.requests: dict[int, Handling] = {}
        self.calls: dict[int, asyncio.Future[Answer]] = {}
        self.flows: dict[int, Flow] = {}
        self.max_message_bytes = config.max_message_bytes
        self.closed = asyncio.Event()
        self._tls = tls
        self._handshake_timeout = config.handshake_timeout
        self._lookups: dict[int, asyncio.Task[None]] = {}
        self._handlers: dict[int, Handler] = {}
        self._dials: dict[int, asyncio.Task[None]] = {}
        self._tasks: set[asyncio.Task[None]] = set()
        self._timer: asyncio.TimerHandle | None = None
        self._events: deque[tuple[str, tuple[Any, ...]]] = deque()
        self._scheduled = False
        self._dispatched = False
        self._closing = False
        self._acceptor: Acceptor | None = None
        # Our own callbacks must not hold on to, or pass on, the context of whoever came first.
        self._context = Context()
        self._handlers_context = Context()
        self._actions: dict[str, Callable[..., None]] = {
            name[4:]: getattr(self, name) for name in dir(self) if name.startswith("_on_")
        }
        # A loop that shuts down closes the asynchronous generators that have begun on it.
        self._guard = self._release_with_loop()
        with contextlib.suppress(StopIteration):
            self._guard.asend(None).send(None)

    async def _release_with_loop(self) -> AsyncGenerator[None, None]:
        """Closes the sockets of a channel that is left open when `asyncio.run` ends."""
        try:
            yield
        finally:
            self._stop_serving()
            for connection in self.connections.values():
                connection.transport.abort()

    def register(self, route: Route, handler: Handler) -> None:
        self._handlers[self.engine.register(*route, handler.streamed)] = handler
        if handler.idl is not None:
            self.engine.publish(route[0], handler.idl)

    def serve(self, listener: socket.socket) -> None:
        """Accepts on a duplicate of `listener`, which outlives this loop."""
        self.engine.listening(join(listener.getsockname()))
        self._handlers_context = copy_context()
        if not self._closing:
            self._acceptor = Acceptor(self.loop, listener.dup(), self._adopt)

    async def _adopt(self, accepted: socket.socket) -> None:
        await self.loop.connect_accepted_socket(
            lambda: Connection(self),
            accepted,
            ssl=self._tls.server,
            ssl_handshake_timeout=self._handshake_timeout if self._tls.server else None,
        )

    def close(self, timeout: float | None) -> None:
        self.engine.close(timeout)
        self._stop_serving()
        self.schedule()

    def _stop_serving(self) -> None:
        self._closing = True
        if self._acceptor is not None:
            self._acceptor.close()
            self._acceptor = None

    def cancel(self, call: int) -> None:
        self.engine.cancel(call)
        self.schedule()

    def wants(self, connection: int) -> bool:
        """Whether the engine has a use for a socket that has just been dialed, or accepted as 0."""
        return connection == 0 or connection in self._dials

    def keep(self, task: asyncio.Task[None]) -> None:
        """Holds a task until it ends: the loop's own reference is weak."""
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    def schedule(self) -> None:
        """Has the engine's output written after the callbacks that are already due."""
        if not self._scheduled:
            self._scheduled = True
            self.loop.call_soon(self._flush, context=self._context)

    def dispatch(self) -> None:
        """Acts on one turn's events, unless this turn has had them."""
        if not self._dispatched:
            self._events.extend(self.engine.events())
            if self._events:
                scheduled, self._scheduled, self._dispatched = self._scheduled, True, True
                try:
                    self._handlers_context.run(self._dispatch)
                except (KeyboardInterrupt, SystemExit) as error:
                    # From a socket's callback, uvloop would only close that socket.
                    self.loop.call_soon(_raise, error)
                finally:
                    # Behind the tasks just woken, so their calls and answers leave in one write.
                    self._scheduled = scheduled
                    self.schedule()

    def _dispatch(self) -> None:
        # Kept in a queue, so that a KeyboardInterrupt in one event loses none of the others.
        actions, events = self._actions, self._events
        while events:
            action, arguments = events.popleft()
            actions[action](*arguments)

    def _flush(self) -> None:
        self._scheduled = self._dispatched = False
        for id in self.engine.writable():
            if connection := self.connections.get(id):
                connection.write()
        self.dispatch()
        # The end of a drain can leave something to write without an event.
        if self.engine.wants_write():
            self.schedule()
        delay = self.engine.earlier_timeout()
        if delay is not None:
            if self._timer is not None:
                self._timer.cancel()
            self._timer = self.loop.call_later(delay, self._expire)

    def _expire(self) -> None:
        self.engine.expire()
        self.schedule()

    async def _dial(self, id: int, host: str, port: int, name: str | None) -> None:
        try:
            context = (self._tls.client or default_context()) if name else None
            # asyncio resolves a name in its executor, and tries each address.
            await self.loop.create_connection(
                lambda: Connection(self, id), host, port, ssl=context, server_hostname=name
            )
        except (OSError, ValueError) as error:
            self.engine.closed(id, describe(error))
            self.schedule()
        finally:
            self._dials.pop(id, None)

    async def _look_up(self, id: int, is_file: bool, name: str) -> None:
        try:
            self.engine.found(id, await look_up(is_file, name), None)
        except (OSError, ValueError, RuntimeError) as error:
            self.engine.found(id, b"", describe(error))
        del self._lookups[id]
        self.schedule()

    def _on_request(
        self,
        id: int,
        handler_id: int,
        inbound: Inbound,
        service: str,
        endpoint: str,
        peer: str,
        timeout: float,
        headers: bytes,
        body: bytes,
    ) -> None:
        handler = self._handlers[handler_id]
        request = Request(body, headers, None, endpoint, service, timeout, peer)
        request._transport = inbound
        handling = self.requests[id] = handler.handling(self, id, inbound, handler.codec)
        handling.start(handler, request)

    def _on_cancelled(self, id: int, error: Exception) -> None:
        if handling := self.requests.pop(id, None):
            handling.cancel(error)

    def _on_response(self, id: int, answer: Answer) -> None:
        if self.flows and id in self.flows:
            cast(CallFlow, self.flows.pop(id)).end_with(answer)
        future = self.calls.pop(id, None)
        if future and not future.done():
            future.set_result(answer)

    def _on_failure(self, id: int, error: Exception) -> None:
        if flow := self.flows.pop(id, None):
            error = cast(CallFlow, flow).end_call(error) or error
        future = self.calls.pop(id, None)
        if future and not future.done():
            future.set_exception(error)

    def _on_head(self, id: int, answer: Answer) -> None:
        future = self.calls.pop(id)
        if not future.done():
            future.set_result(answer)

    def _on_chunk(self, id: int, chunk: bytes) -> None:
        if flow := self.flows.get(id):
            flow.push(chunk)

    def _on_end(self, id: int) -> None:
        if flow := self.flows.get(id):
            flow.stop(StopAsyncIteration())

    def _on_writable(self, id: int) -> None:
        if flow := self.flows.get(id):
            flow.resume()

    def _on_connect(self, id: int, host: str, port: int, name: str | None) -> None:
        dial: Coroutine[Any, Any, None] = self._dial(id, host, port, name)
        self._dials[id] = Context().run(self.loop.create_task, dial)

    def _on_lookup(self, id: int, is_file: bool, name: str) -> None:
        lookup: Coroutine[Any, Any, None] = self._look_up(id, is_file, name)
        self._lookups[id] = Context().run(self.loop.create_task, lookup)

    def _on_reading(self, id: int, wanted: bool) -> None:
        connection = self.connections.get(id)
        if connection and not connection.transport.is_closing():
            transport = connection.transport
            (transport.resume_reading if wanted else transport.pause_reading)()

    def _on_shutdown(self, id: int) -> None:
        connection = self.connections.get(id)
        if connection and not connection.transport.is_closing():
            # If the peer is gone already, the engine's timer closes the socket.
            with contextlib.suppress(OSError):
                transport = connection.transport
                (transport.write_eof if transport.can_write_eof() else transport.close)()

    def _on_close(self, id: int) -> None:
        if dial := self._dials.pop(id, None):
            dial.cancel()
            self.keep(dial)
        if connection := self.connections.pop(id, None):
            connection.transport.abort()

    def _on_log(self, level: int, line: str) -> None:
        log.log(level, "%s", line)

    def _on_closed(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
        for lookup in self._lookups.values():
            lookup.cancel()
        # After the sockets, which asyncio closes in callbacks of its own.
        self.loop.call_soon(self.closed.set)

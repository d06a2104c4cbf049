"""Accepts connections. Without descriptors, asyncio's own server would log a traceback for each
place in its backlog, every second."""

from __future__ import annotations

import asyncio
import socket
from collections.abc import Awaitable, Callable

from ._connection import join
from ._handling import log
from ._network import describe

#: Seconds between attempts that fail.
BACKOFF = 0.1
#: So many are accepted before the loop's other work has its turn.
BATCH = 100


class Acceptor:
    """Owns `listener`, and runs `adopt` on each new socket."""

    def __init__(
        self,
        loop: asyncio.AbstractEventLoop,
        listener: socket.socket,
        adopt: Callable[[socket.socket], Awaitable[object]],
    ) -> None:
        self._loop, self._listener, self._adopt = loop, listener, adopt
        self._greeting: dict[asyncio.Task[None], socket.socket] = {}
        self._pause: asyncio.TimerHandle | None = None
        listener.setblocking(False)
        self._resume()

    def close(self) -> None:
        if self._pause is not None:
            self._pause.cancel()
        self._loop.remove_reader(self._listener.fileno())
        self._listener.close()
        for task in self._greeting:
            task.cancel()

    def _resume(self) -> None:
        self._loop.add_reader(self._listener.fileno(), self._accept)

    def _accept(self) -> None:
        for _ in range(BATCH):
            try:
                accepted, remote = self._listener.accept()
            except (BlockingIOError, ConnectionAbortedError):
                return
            except OSError as error:
                log.warning("cannot accept: %s", describe(error))
                self._loop.remove_reader(self._listener.fileno())
                self._pause = self._loop.call_later(BACKOFF, self._resume)
                return
            task = self._loop.create_task(self._greet(accepted, join(remote)))
            self._greeting[task] = accepted
            task.add_done_callback(self._forget)

    async def _greet(self, accepted: socket.socket, remote: str) -> None:
        try:
            await self._adopt(accepted)
        except ConnectionResetError:
            pass  # A health check that only connects.
        except OSError as error:
            log.warning("cannot accept %s: %s", remote, describe(error))

    def _forget(self, task: asyncio.Task[None]) -> None:
        accepted = self._greeting.pop(task)
        if task.cancelled():
            # One that had begun has left its transport to close the socket, which comes first.
            self._loop.call_soon(accepted.close)

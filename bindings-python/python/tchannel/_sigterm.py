"""Graceful shutdown on SIGTERM, for the channels that are in `serve_forever`.

The first signal drains them all, the second cancels what still runs, and a third has its default
effect, which ends even a process whose loop is blocked.

`loop.add_signal_handler` is not used: it gives no way to tell whether the program has replaced the
handler since, and a forked child would pass its own SIGTERM on to the parent's loop.
"""

from __future__ import annotations

import asyncio
import contextlib
import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextvars import Context
from types import FrameType


class _Server:
    """One call of `serve_forever`."""

    def __init__(
        self, loop: asyncio.AbstractEventLoop, close: Callable[[float | None], None]
    ) -> None:
        self.loop, self.close = loop, close
        self.signalled = False


_SERVERS: set[_Server] = set()


@contextlib.contextmanager
def drain_on_sigterm(
    loop: asyncio.AbstractEventLoop, close: Callable[[float | None], None]
) -> Iterator[None]:
    """Meanwhile SIGTERM calls `close` on `loop` with a timeout: None at first, and then 0."""
    server = _Server(loop, close)
    if signal.getsignal(signal.SIGTERM) in (signal.SIG_DFL, _handle):
        # Only the main thread of the main interpreter may set a handler.
        with contextlib.suppress(ValueError):
            signal.signal(signal.SIGTERM, _handle)
            _SERVERS.add(server)
    try:
        yield
    finally:
        _SERVERS.discard(server)
        # The garbage collector may end an abandoned `serve_forever` on any thread.
        if not _SERVERS and threading.current_thread() is threading.main_thread():
            _restore_default()


def _handle(number: int, frame: FrameType | None) -> None:
    servers = [server for server in tuple(_SERVERS) if not server.loop.is_closed()]
    if not servers and _restore_default():
        signal.raise_signal(number)
    for server in servers:
        if server.signalled:
            _restore_default()
        timeout, server.signalled = 0 if server.signalled else None, True
        # The signal may have interrupted a handler, whose context must not be inherited.
        server.loop.call_soon_threadsafe(server.close, timeout, context=Context())


def _restore_default() -> bool:
    """Returns false, and does nothing, unless the handler is this module's."""
    is_ours = signal.getsignal(signal.SIGTERM) is _handle
    if is_ours:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
    return is_ours


def _reset_after_fork() -> None:
    """A child, such as a worker of `multiprocessing`, serves nothing and must die of SIGTERM."""
    _SERVERS.clear()
    _restore_default()


os.register_at_fork(after_in_child=_reset_after_fork)

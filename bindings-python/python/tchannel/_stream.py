"""Bodies of unknown length."""

from __future__ import annotations

import asyncio
import contextlib
import io
import itertools
from collections import deque
from collections.abc import AsyncIterable, Callable, Iterable
from contextvars import Context
from typing import TYPE_CHECKING, Any

from . import errors

if TYPE_CHECKING:
    from typing_extensions import Self

    from ._codecs import Codec
    from ._driver import Answer, Driver

#: A body that never waits gives the loop a turn after this many chunks.
_CHUNKS_PER_TURN = 256
_FILE_CHUNK = 256 * 1024


class Flow:
    """What the driver holds of a streamed call or request."""

    def __init__(self, driver: Driver, id: int, codec: Codec | None) -> None:
        self.driver = driver
        self.id = id
        self.codec = codec
        self.chunks: deque[bytes] = deque()
        #: Follows the chunks: `StopAsyncIteration` if the body is complete.
        self.end: Exception | None = None
        self._changed = asyncio.Event()
        self._writable = asyncio.Event()
        self._written = 0
        driver.flows[id] = self

    def push(self, chunk: bytes) -> None:
        if self.end is None:
            self.chunks.append(chunk)
            self._changed.set()
        else:
            self.driver.engine.taken(self.id, len(chunk))

    def stop(self, end: Exception) -> None:
        """Only the first end counts."""
        if self.end is None:
            self.end = end
            self._changed.set()

    def resume(self) -> None:
        self._writable.set()

    async def next(self) -> bytes:
        while not self.chunks:
            if self.end is not None:
                raise self.end.with_traceback(None)
            self._changed.clear()
            await self._changed.wait()
        chunk = self.chunks.popleft()
        if self.end is None:
            self.driver.engine.taken(self.id, len(chunk))
            self.driver.schedule()
        return chunk

    async def write(self, chunk: Any) -> None:
        """Waits while the peer is behind. A task that writes is cancelled when the stream ends."""
        has_room = self.driver.engine.write(self.id, chunk)
        self.driver.schedule()
        self._written += 1
        if not has_room:
            self._writable.clear()
            await self._writable.wait()
        elif self._written % _CHUNKS_PER_TURN == 0:
            await asyncio.sleep(0)

    async def write_all(self, body: AsyncIterable[Any] | Iterable[Any]) -> None:
        encode: Callable[[Any], Any] = self.codec.encode_item if self.codec else lambda c: c
        if isinstance(body, io.IOBase) and not isinstance(body, AsyncIterable):
            # A file's own iterator gives lines, of any length.
            read: Any = body.read
            body = itertools.takewhile(bool, map(read, itertools.repeat(_FILE_CHUNK)))
        if not isinstance(body, AsyncIterable):
            for chunk in body:
                await self.write(encode(chunk))
            return
        chunks = body.__aiter__()
        try:
            async for chunk in chunks:
                await self.write(encode(chunk))
        finally:
            # A generator's own cleanup runs now, and not when it is collected.
            if hasattr(chunks, "aclose"):
                await chunks.aclose()

    def invalid(self, cause: ValueError) -> errors.TChannelError:
        """The error for an item that cannot be read."""
        return errors.BadRequestError(str(cause))

    def close(self) -> None:
        """The program will read no more."""
        unread, self.chunks = self.chunks, deque()
        if unread:
            self.end = None
        self.stop(errors.CanceledError("the stream is closed"))
        for chunk in unread:
            self.push(chunk)
        self.driver.schedule()


class CallFlow(Flow):
    """A streamed call, whose body a task of its own sends."""

    def __init__(self, driver: Driver, id: int, codec: Codec | None, body: Any) -> None:
        super().__init__(driver, id, codec)
        #: What the request's body raised.
        self.cause: Exception | None = None
        self.on_end: Callable[[], object] | None = None
        self._upload: asyncio.Task[None] | None = None
        if body is None:
            driver.engine.finish(id)
        else:
            self._upload = driver.loop.create_task(self._send(body))
            driver.keep(self._upload)

    async def _send(self, body: Any) -> None:
        try:
            await self.write_all(body)
        except Exception as error:
            self.cause = error
            self.driver.cancel(self.id)
        except BaseException:
            self.driver.cancel(self.id)
            raise
        else:
            self.driver.engine.finish(self.id)
            self.driver.schedule()

    def end_with(self, answer: Answer) -> None:
        """TTHeader's streams may end with an application error, which the codec raises."""
        failed, headers, body, _ = answer
        try:
            if failed and self.codec is not None:
                self.codec.decode(headers, body, True)
        except ValueError as error:
            self.stop(self.invalid(error))
        except Exception as error:
            self.stop(error)
        self.end_call(None)

    def end_call(self, error: Exception | None) -> Exception | None:
        """Returns the error that the caller is to see."""
        error = error and (self.cause or error)
        self.stop(error or StopAsyncIteration())
        if self._upload is not None:
            self._upload.cancel()
        if self.on_end is not None:
            self.on_end()
        return error

    def invalid(self, cause: ValueError) -> errors.TChannelError:
        self.close()
        return errors._from_engine(errors.UNEXPECTED_ERROR, f"bad response: {cause}", True)

    def close(self) -> None:
        self.driver.cancel(self.id)
        super().close()


class Stream:
    """A body as it arrives: an asynchronous iterator of `bytes`, or of a Thrift method's items.

    The sender is held to the pace at which they are taken. A body that is cut short ends with an
    error. Closing a response's body, or dropping it, cancels a call that has not ended.
    """

    def __init__(self, flow: Flow) -> None:
        self._flow = flow

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Any:
        flow = self._flow
        chunk = await flow.next()
        try:
            return chunk if flow.codec is None else flow.codec.decode_item(chunk)
        except ValueError as error:
            raise flow.invalid(error) from None

    async def read(self, limit: int | None = None) -> bytes:
        """All the rest of the bytes. More than `limit`, by default `max_message_bytes`, raise."""
        limit = self._flow.driver.max_message_bytes if limit is None else limit
        whole = bytearray()
        async for chunk in self:
            whole += chunk
            if len(whole) > limit:
                raise self._flow.invalid(ValueError(f"the body is longer than {limit} bytes"))
        return bytes(whole)

    async def aclose(self) -> None:
        """Gives up the rest."""
        self._flow.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        self._flow.close()

    def __del__(self) -> None:
        if self._flow.end is None:
            # The collector may run on any thread, also after the loop has closed.
            with contextlib.suppress(RuntimeError):
                self._flow.driver.loop.call_soon_threadsafe(self._flow.close, context=Context())


def is_stream(body: object, codec: Codec | None) -> bool:
    """Whether `body` is made of chunks or items, and is not a single one."""
    if isinstance(body, AsyncIterable):
        return True
    if codec is not None and codec.has_items:
        # A list may be an item.
        return hasattr(body, "__next__")
    return isinstance(body, Iterable) and not isinstance(body, (bytes, bytearray, memoryview, str))

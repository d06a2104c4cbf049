"""The public `Stream`: an asynchronous iterator over a body as it arrives."""

from __future__ import annotations

import contextlib
from contextvars import Context
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from typing_extensions import Self

    from ._stream_state import StreamState


class Stream:
    """A body as it arrives: an asynchronous iterator of `bytes`, or of a Thrift method's items.

    Reading applies backpressure to the sender. A body that is cut short ends with an error.
    Closing a response's body, or dropping it, cancels a call that has not ended.
    """

    def __init__(self, flow: StreamState) -> None:
        self._state = flow

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Any:
        state = self._state
        chunk = await state.read()
        try:
            return chunk if state.codec is None else state.codec.decode_item(chunk)
        except ValueError as error:
            raise state.invalid_body(error) from None

    async def read(self, limit: int | None = None) -> bytes:
        """Reads all remaining bytes. Raises past `limit`, by default `max_message_bytes`."""
        limit = self._state.driver.max_message_bytes if limit is None else limit
        whole = bytearray()
        async for chunk in self:
            whole += chunk
            if len(whole) > limit:
                raise self._state.invalid_body(ValueError(f"the body is longer than {limit} bytes"))
        return bytes(whole)

    async def aclose(self) -> None:
        """Discards the rest of the body."""
        self._state.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        self._state.close()

    def __del__(self) -> None:
        if self._state.inbound_end is None:
            # The garbage collector may run on any thread, and even after the loop has closed.
            with contextlib.suppress(RuntimeError):
                self._state.driver.loop.call_soon_threadsafe(self._state.close, context=Context())

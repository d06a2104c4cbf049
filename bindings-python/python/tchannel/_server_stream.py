"""The server side of one streamed call."""

from __future__ import annotations

import asyncio
import inspect
from collections.abc import Callable
from typing import Any

from . import errors
from ._server_call import ALREADY_SENT, Handler, ServerCall
from ._stream import Stream
from ._stream_state import StreamState, is_streamed_body
from .request import Request
from .response import Response


class StreamingServerCall(ServerCall):
    """One task runs the handler, and then streams the body that the handler returned."""

    __slots__ = ("finished", "stream")

    def start(self, handler: Handler, request: Request) -> None:
        self.stream = StreamState(self.driver, self._id, self._codec)
        #: Set once the request has ended, in whatever way.
        self.finished = asyncio.Event()
        request.body = Stream(self.stream)
        if self._codec is not None:
            request.headers = self._codec.decode_headers(request.headers)
        job = self._run_async(self._serve, (handler.function, request))
        self._task = self.driver.loop.create_task(job)
        # An ASGI application may keep running after its response.
        self.driver.keep_task(self._task)

    async def _serve(self, job: tuple[Callable[[Request], Any], Request]) -> Any:
        result = job[0](job[1])
        del job
        if inspect.isawaitable(result):
            result = await result
        if result is ALREADY_SENT:
            return result
        response = result if isinstance(result, Response) else Response(result)
        if response.status or not is_streamed_body(response.body, self._codec):
            return response
        self._respond(Response(None, response.headers, response.transport), True)
        await self.stream.write_all(response.body)
        self.end_response()
        return ALREADY_SENT

    def end_response(self) -> None:
        self.driver.engine.finish_response(self.inbound)
        self._finish()

    def cancel(self, error: Exception) -> None:
        self._end_stream(error)
        super().cancel(error)

    def _finish(self) -> None:
        self._end_stream(errors.CanceledError("the request was answered before its body ended"))
        super()._finish()

    def _end_stream(self, error: Exception) -> None:
        self.finished.set()
        self.stream.end_inbound(error)
        self.stream.resume_writing()
        self.driver.streams.pop(self._id, None)

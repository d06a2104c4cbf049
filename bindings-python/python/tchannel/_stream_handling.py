"""Runs the handler of one streamed request."""

from __future__ import annotations

import asyncio
import inspect
from collections.abc import Callable
from typing import Any

from . import errors
from ._handling import ANSWERED, Handler, Handling
from ._stream import Flow, Stream, is_stream
from .request import Request
from .response import Response


class StreamHandling(Handling):
    """Its task runs the handler, and then sends the body that it returned."""

    __slots__ = ("flow", "over")

    def start(self, handler: Handler, request: Request) -> None:
        self.flow = Flow(self.driver, self._id, self._codec)
        #: Set once the request has ended, in whatever way.
        self.over = asyncio.Event()
        request.body = Stream(self.flow)
        if self._codec is not None:
            request.headers = self._codec.decode_headers(request.headers)
        job = self._run_async(self._serve, (handler.function, request))
        self._task = self.driver.loop.create_task(job)
        # An ASGI application may go on after its response.
        self.driver.keep(self._task)

    async def _serve(self, job: tuple[Callable[[Request], Any], Request]) -> Any:
        result = job[0](job[1])
        del job
        if inspect.isawaitable(result):
            result = await result
        if result is ANSWERED:
            return result
        response = result if isinstance(result, Response) else Response(result)
        if response.status or not is_stream(response.body, self._codec):
            return response
        self._respond(Response(None, response.headers, response.transport), True)
        await self.flow.write_all(response.body)
        self.end_response()
        return ANSWERED

    def end_response(self) -> None:
        self.driver.engine.finish_response(self.inbound)
        self._finish()

    def cancel(self, error: Exception) -> None:
        self._end_flow(error)
        super().cancel(error)

    def _finish(self) -> None:
        self._end_flow(errors.CanceledError("the request was answered before its body ended"))
        super()._finish()

    def _end_flow(self, error: Exception) -> None:
        self.over.set()
        self.flow.stop(error)
        self.flow.resume()
        self.driver.flows.pop(self._id, None)

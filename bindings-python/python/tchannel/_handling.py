"""Runs the handler of one request."""

from __future__ import annotations

import asyncio
import inspect
import logging
import traceback
from collections.abc import Awaitable, Callable
from contextvars import ContextVar, copy_context
from typing import TYPE_CHECKING, Any

from . import errors
from ._codecs import Codec
from ._native import Idl, Inbound, Span, printable
from .request import Request
from .response import Response

if TYPE_CHECKING:
    from ._driver import Driver

log = logging.getLogger("tchannel")

_INTERRUPTED = "the handler was interrupted"
#: Returned in place of a response that has been sent already.
ANSWERED = object()


class Handler:
    """A registered function, the codec of its scheme, and any IDL that describes it."""

    def __init__(
        self,
        function: Callable[[Request], Any],
        codec: Codec | None,
        idl: Idl | None = None,
        handling: type[Handling] | None = None,
    ) -> None:
        self.streamed = handling is not None
        self.handling = handling or Handling
        self.idl = idl
        self.function = function
        self.codec = codec
        self.is_async = inspect.iscoroutinefunction(function)


class Handling:
    """A request from its arrival to its answer. Calls made meanwhile find it in `CURRENT`."""

    __slots__ = ("_codec", "_id", "_task", "driver", "inbound", "on_cancel")

    def __init__(self, driver: Driver, id: int, inbound: Inbound, codec: Codec | None) -> None:
        self.driver = driver
        self.inbound = inbound
        #: Cancels the calls that it made on other channels; its own engine knows of the rest.
        self.on_cancel: set[Callable[[], object]] = set()
        self._id = id
        self._codec = codec
        self._task: asyncio.Task[None] | None = None

    def start(self, handler: Handler, request: Request) -> None:
        if self._codec is not None:
            try:
                request.headers, request.body = self._codec.decode(
                    request.headers, request.body, False
                )
            except ValueError as error:
                cause = f"{request.service}::{request.endpoint}: {error}"
                self._fail(errors.BadRequestError(cause))
                return
        if handler.is_async:
            self._task = self.driver.loop.create_task(self._run_async(handler.function, request))
        else:
            copy_context().run(self._run, handler.function, request)

    def cancel(self, error: Exception) -> None:
        self.inbound.mark_cancelled()
        if self._task is not None:
            self._task.cancel()
            self.driver.keep(self._task)
        for cancel_call in self.on_cancel.copy():
            cancel_call()

    def _run(self, function: Callable[[Request], Any], request: Request) -> None:
        CURRENT.set(self)
        try:
            result = function(request)
            if type(result) is not Response and inspect.isawaitable(result):
                self._task = self.driver.loop.create_task(self._run_async(_same, result))
            else:
                self._respond(result)
        except (Exception, asyncio.CancelledError) as error:
            self._fail(error)
        except (KeyboardInterrupt, SystemExit):
            self._fail(errors.CanceledError(_INTERRUPTED))
            raise

    async def _run_async(self, function: Callable[[Any], Awaitable[Any]], argument: Any) -> None:
        CURRENT.set(self)
        try:
            self._respond(await function(argument))
        except Exception as error:
            self._fail(error)
        except (asyncio.CancelledError, KeyboardInterrupt, SystemExit) as error:
            # From 3.11 on, a task knows that nobody cancelled it: then what it awaited was.
            stray = (
                isinstance(error, asyncio.CancelledError)
                and not getattr(self._task, "cancelling", lambda: 1)()
            )
            self._fail(error if stray else errors.CanceledError(_INTERRUPTED))
            raise

    def _respond(self, result: Any, open: bool = False) -> None:
        """An `open` response goes on as a stream."""
        if result is ANSWERED:
            return
        response = result if isinstance(result, Response) else Response(result)
        headers, body, transport = response.headers, response.body, response.transport
        if self._codec is not None:
            encode = self._codec.encode_failure if response.status else self._codec.encode
            headers, body = encode(headers, body)
        domain = transport and transport.failure_domain
        pairs = [("fd", domain)] if domain else None
        self.driver.engine.respond(self.inbound, response.status != 0, headers, body, pairs, open)
        if not open:
            self._finish()

    def _fail(self, error: BaseException) -> None:
        try:
            declared = self._codec and self._codec.encode_declared(error)
        except (ValueError, TypeError, OverflowError) as invalid:
            declared, error = None, invalid
        if declared:
            self.driver.engine.respond(self.inbound, True, *declared, None, False)
        elif isinstance(error, errors.TChannelError) and not error._foreign:
            self.driver.engine.fail(self.inbound, *errors._to_engine(error))
        else:
            _log_failure(self.driver.engine.handler_failed(self.inbound, _describe(error)), error)
        self._finish()

    def _finish(self) -> None:
        self._task = None
        self.driver.requests.pop(self._id, None)
        self.driver.schedule()


CURRENT: ContextVar[Handling | None] = ContextVar("tchannel.request", default=None)
#: The program's own span, and the request that was being handled when it began. A handler's
#: context is a copy of whichever opened its connection, and a span from there must not count.
SPAN: ContextVar[tuple[Span, Handling | None] | None] = ContextVar("tchannel.span", default=None)


def _same(value: Any) -> Any:
    return value


def _describe(error: BaseException) -> str:
    # This also copes with an exception whose __str__ raises.
    return "".join(traceback.format_exception_only(type(error), error)).strip()


def _log_failure(line: str, error: BaseException) -> None:
    """Logs with the traceback. The exception's message may be a peer's text, so is escaped."""
    if not log.isEnabledFor(logging.ERROR):
        return
    info = (type(error), error, error.__traceback__)
    record = log.makeRecord(log.name, logging.ERROR, __file__, 0, "%s", (line,), info)
    frames = "".join(traceback.format_tb(error.__traceback__))
    record.exc_text = f"Traceback (most recent call last):\n{frames}{printable(_describe(error))}"
    log.handle(record)

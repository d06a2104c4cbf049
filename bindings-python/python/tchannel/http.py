"""HTTP requests over TChannel: `channel.http`."""

from __future__ import annotations

import functools
import inspect
import reprlib
from collections.abc import Callable, Coroutine, Iterable, Mapping
from http.client import responses as _REASONS
from typing import TYPE_CHECKING, Any, TypeVar, Union, overload

from . import errors, request, response
from ._asgi import Application
from ._handling import Handler
from ._native import decode_http_request, decode_http_response
from ._native import encode_http_request as _encode_request
from ._native import encode_http_response as _encode_response
from ._stream_handling import StreamHandling

if TYPE_CHECKING:
    from typing_extensions import Unpack

    from ._channel import TChannel
    from .schemes import CallOptions

__all__ = ["HTTPArgScheme", "Headers", "Request", "Response"]

#: Names and values, as a mapping or as pairs. Only pairs can repeat a name.
Headers = Union[Mapping[str, str], Iterable[tuple[str, str]]]

_Handler = TypeVar("_Handler", bound=Callable[["Request"], Any])


class Request(request.Request):
    """An inbound HTTP request. `headers` is a list of pairs, and `body` a `Stream`."""

    __slots__ = ("method", "url")

    def __init__(self, call: request.Request) -> None:
        method, url, headers = decode_http_request(call.headers)
        super().__init__(
            call.body, _texts(headers), None, call.endpoint, call.service, call.timeout, call.peer
        )
        self._transport = call._transport
        self.method = _text(method)
        self.url = _text(url)

    def __repr__(self) -> str:
        return f"<http.Request {self.method} {self.url!r} from {self.peer!r}>"


class Response:
    """An HTTP response. `headers` is a list of pairs. The body is bytes, text or a stream."""

    __slots__ = ("body", "headers", "reason", "status")

    def __init__(
        self,
        body: Any = b"",
        headers: Headers | None = None,
        status: int = 200,
        reason: str | None = None,
    ) -> None:
        self.body = body
        self.headers = _pairs(headers)
        self.status = status
        self.reason = _REASONS.get(status, "") if reason is None else reason

    def __repr__(self) -> str:
        return f"<http.Response {self.status} {self.reason!r} {reprlib.repr(self.body)}>"


class HTTPArgScheme:
    """A channel's calls and its handler in the `http` scheme."""

    def __init__(self, channel: TChannel) -> None:
        self._channel = channel

    def __call__(
        self,
        service: str,
        method: str,
        url: str,
        body: bytes | str | None = None,
        headers: Headers | None = None,
        *,
        endpoint: str = "",
        **options: Unpack[CallOptions],
    ) -> Coroutine[Any, Any, Response]:
        """Makes a request when awaited. Any status is a response, and no error.

        tchannel-go finds its handler by `endpoint`. The options are those of `TChannel.call`.
        """
        head = _encode_request(_bytes(method), _bytes(url), _encoded(headers))
        return _read(self._channel.call("http", service, endpoint, head, body, **options))

    async def stream(
        self,
        service: str,
        method: str,
        url: str,
        body: Any = None,
        headers: Headers | None = None,
        *,
        endpoint: str = "",
        **options: Unpack[CallOptions],
    ) -> Response:
        """The same with streams for bodies, as `channel.raw.stream` has."""
        head = _encode_request(_bytes(method), _bytes(url), _encoded(headers))
        return await _read(
            self._channel._stream(None, "http", service, endpoint, head, body, options)
        )

    @overload
    def register(self, handler: _Handler, *, service: str | None = None) -> _Handler: ...

    @overload
    def register(self, *, service: str | None = None) -> Callable[[_Handler], _Handler]: ...

    def register(self, handler: Any = None, *, service: str | None = None) -> Any:
        """A decorator that serves all HTTP requests to `service`, by default the channel's own.

        The handler takes an `http.Request`, and returns an `http.Response` or just a body.
        """
        if handler is None:
            return functools.partial(self.register, service=service)

        async def serve(call: request.Request) -> response.Response:
            result = handler(Request(call))
            result = await result if inspect.isawaitable(result) else result
            reply = result if isinstance(result, Response) else Response(result)
            head = _encode_response(reply.status, _bytes(reply.reason), _encoded(reply.headers))
            return response.Response(reply.body, head)

        self._add(serve, service)
        return handler

    def register_asgi(self, app: Callable[..., Any], *, service: str | None = None) -> None:
        """Serves all HTTP requests to `service` with an ASGI 3 application.

        Its lifespan starts with `async with channel` or `serve_forever`, or else with the first
        request, and ends once the channel has drained.
        """
        application = Application(app, self._channel)
        self._add(application.serve, service)
        self._channel._applications.append(application)

    def _add(self, serve: Callable[[request.Request], Any], service: str | None) -> None:
        route = (service or self._channel.name, ("http", ""))
        self._channel._add(route, Handler(serve, None, handling=StreamHandling))


async def _read(call: Coroutine[Any, Any, response.Response]) -> Response:
    answer = await call
    if answer.status:
        cause = "bad response: an application error in place of an HTTP response"
        raise errors._from_engine(errors.UNEXPECTED_ERROR, cause, True)
    status, reason, headers = decode_http_response(answer.headers)
    return Response(answer.body, _texts(headers), status, _text(reason))


def _pairs(headers: Headers | None) -> list[tuple[str, str]]:
    return list(headers.items() if isinstance(headers, Mapping) else headers or ())


def _encoded(headers: Headers | None) -> list[tuple[bytes, bytes]]:
    return [(_bytes(name), _bytes(value)) for name, value in _pairs(headers)]


def _texts(headers: list[tuple[bytes, bytes]]) -> list[tuple[str, str]]:
    return [(_text(name), _text(value)) for name, value in headers]


def _bytes(text: str) -> bytes:
    """Bytes that are not UTF-8 survive a round trip as lone surrogates."""
    if not isinstance(text, str):
        raise TypeError(f"a method, a URL or a header must be a str, not {type(text).__name__}")
    return text.encode(errors="surrogateescape")


def _text(data: bytes) -> str:
    return data.decode(errors="surrogateescape")

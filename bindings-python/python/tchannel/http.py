"""HTTP requests over TChannel: `channel.http`."""

from __future__ import annotations

import functools
import inspect
import reprlib
from collections.abc import Callable, Coroutine, Iterable, Mapping
from http.client import responses as _REASONS
from typing import TYPE_CHECKING, Any, TypeVar, Union, overload

from . import errors, request, response
from ._asgi import AsgiAdapter
from ._native import decode_http_request, decode_http_response
from ._native import encode_http_request as _encode_request
from ._native import encode_http_response as _encode_response
from ._server_call import Handler
from ._server_stream import StreamingServerCall
from .schemes import CallOptions, _make_streamed_call

if TYPE_CHECKING:
    from typing_extensions import Unpack

    from ._channel import TChannel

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
            call.body,
            _decode_headers(headers),
            None,
            call.endpoint,
            call.service,
            call.timeout,
            call.peer,
        )
        self._transport = call._transport
        self.method = _decode_text(method)
        self.url = _decode_text(url)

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
        self.headers = _to_pairs(headers)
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
        """Makes a request when awaited. Every HTTP status is returned; none raises.

        tchannel-go finds its handler by `endpoint`. The options are those of `TChannel.call`.
        """
        head = _encode_request(_encode_text(method), _encode_text(url), _encode_headers(headers))
        return _to_http_response(
            self._channel.call("http", service, endpoint, head, body, **options)
        )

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
        """Makes a request with streamed bodies, as `channel.raw.stream` does."""
        head = _encode_request(_encode_text(method), _encode_text(url), _encode_headers(headers))
        return await _to_http_response(
            _make_streamed_call(self._channel, None, "http", service, endpoint, head, body, options)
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
            head = _encode_response(
                reply.status, _encode_text(reply.reason), _encode_headers(reply.headers)
            )
            return response.Response(reply.body, head)

        self._add(serve, service)
        return handler

    def register_asgi(self, app: Callable[..., Any], *, service: str | None = None) -> None:
        """Serves all HTTP requests to `service` with an ASGI 3 application.

        The lifespan starts with `async with channel` or `serve_forever`, or else with the first
        request, and ends once the channel has drained.
        """
        adapter = AsgiAdapter(app, self._channel)
        self._add(adapter.serve, service)
        self._channel._asgi_adapters.append(adapter)

    def _add(self, serve: Callable[[request.Request], Any], service: str | None) -> None:
        route = (service or self._channel.name, ("http", ""))
        self._channel._add_handler(route, Handler(serve, None, call_class=StreamingServerCall))


async def _to_http_response(call: Coroutine[Any, Any, response.Response]) -> Response:
    raw = await call
    if raw.status:
        raise errors._bad_response("an application error in place of an HTTP response")
    status, reason, headers = decode_http_response(raw.headers)
    return Response(raw.body, _decode_headers(headers), status, _decode_text(reason))


def _to_pairs(headers: Headers | None) -> list[tuple[str, str]]:
    return list(headers.items() if isinstance(headers, Mapping) else headers or ())


def _encode_headers(headers: Headers | None) -> list[tuple[bytes, bytes]]:
    return [(_encode_text(name), _encode_text(value)) for name, value in _to_pairs(headers)]


def _decode_headers(headers: list[tuple[bytes, bytes]]) -> list[tuple[str, str]]:
    return [(_decode_text(name), _decode_text(value)) for name, value in headers]


def _encode_text(text: str) -> bytes:
    """Bytes that are not UTF-8 survive a round trip as lone surrogates."""
    if not isinstance(text, str):
        raise TypeError(f"a method, a URL or a header must be a str, not {type(text).__name__}")
    return text.encode(errors="surrogateescape")


def _decode_text(data: bytes) -> str:
    return data.decode(errors="surrogateescape")

"""Arg schemes: `channel.raw`, `channel.json` and `channel.thrift`."""

from __future__ import annotations

from collections.abc import Callable, Coroutine, Mapping
from typing import TYPE_CHECKING, Any, Final, TypeVar, overload

from ._codecs import Codec, ThriftClientCodec, ThriftServerCodec
from ._handling import Handler
from .request import Request
from .response import Response
from .thrift import Service, ThriftRequest

if TYPE_CHECKING:
    from ._channel import TChannel

__all__ = ["DEFAULT", "JSON", "RAW", "THRIFT", "ArgScheme", "ThriftArgScheme"]

RAW: Final = "raw"
JSON: Final = "json"
THRIFT: Final = "thrift"
DEFAULT: Final = RAW

_Handler = TypeVar("_Handler", bound=Callable[[Request], Any])


class ArgScheme:
    """A channel's calls and handlers in one scheme.

    Raw headers and bodies are `bytes`; a `str` is sent as UTF-8. JSON headers are a `dict` of
    strings, and a JSON body is whatever `json.dumps` takes.
    """

    def __init__(self, channel: TChannel, name: str, codec: Codec | None) -> None:
        self._channel = channel
        self._name = name
        self._codec = codec

    def __call__(
        self,
        service: str,
        endpoint: str,
        body: Any = None,
        headers: Any = None,
        timeout: float | None = None,
        retry_on: str | None = None,
        retry_limit: int | None = None,
        hostport: str | None = None,
        shard_key: str | None = None,
        trace: bool | None = None,
        routing_delegate: str | None = None,
        caller_name: str | None = None,
        *,
        transport_headers: Mapping[str, str] | None = None,
        inherit: bool = True,
    ) -> Coroutine[Any, Any, Response]:
        """Makes a call when awaited. The options are those of `TChannel.call`."""
        if self._codec is not None:
            headers, body = self._codec.encode(headers, body)
        return self._channel._call(
            self._codec,
            self._name,
            service,
            endpoint,
            headers,
            body,
            timeout,
            retry_on,
            routing_delegate,
            hostport,
            shard_key,
            trace,
            caller_name,
            transport_headers,
            inherit,
        )

    @overload
    def register(self, endpoint: _Handler, *, service: str | None = None) -> _Handler: ...

    @overload
    def register(
        self, endpoint: str, *, service: str | None = None
    ) -> Callable[[_Handler], _Handler]: ...

    def register(self, endpoint: Any, *, service: str | None = None) -> Any:
        """`TChannel.register` as a decorator. Used bare, it serves the function's name."""
        if callable(endpoint):
            return self._channel.register(self._name, None, endpoint, service=service)
        return self._channel.register(self._name, endpoint, service=service)


class ThriftArgScheme:
    """A channel's calls and handlers in the `thrift` scheme. Headers are a `dict` of strings."""

    def __init__(self, channel: TChannel) -> None:
        self._channel = channel
        self._max_depth = channel._config.max_thrift_depth

    def __call__(
        self,
        request: ThriftRequest,
        headers: Mapping[str, str] | None = None,
        timeout: float | None = None,
        retry_on: str | None = None,
        retry_limit: int | None = None,
        shard_key: str | None = None,
        trace: bool | None = None,
        hostport: str | None = None,
        routing_delegate: str | None = None,
        caller_name: str | None = None,
        *,
        service: str | None = None,
        transport_headers: Mapping[str, str] | None = None,
        inherit: bool = True,
    ) -> Coroutine[Any, Any, Response]:
        """Makes a call when awaited. The body is the return value; a declared exception is raised.

        The options are those of `TChannel.call`. `service` and `hostport` are by default `load`'s.
        """
        if not isinstance(request, ThriftRequest):
            raise TypeError(f"expected a call such as idl.Service.method(…), not {request!r}")
        service = service or request.service
        if not service:
            raise ValueError(
                f"{request.endpoint} needs a TChannel service: give one to thrift.load"
            )
        codec = ThriftClientCodec(request._function, self._max_depth)
        return self._channel._call(
            codec, THRIFT, service, request.endpoint, *codec.encode(headers, request.call_args),
            timeout, retry_on, routing_delegate, hostport or request.hostport, shard_key, trace,
            caller_name, transport_headers, inherit,
        )  # fmt: skip

    def register(
        self, thrift_service: Service, method: str | None = None, *, service: str | None = None
    ) -> Callable[[_Handler], _Handler]:
        """A decorator that serves a method of `thrift_service`, by default the function's name.

        `request.body` has the arguments as attributes. The handler returns the method's value or a
        `Response` with it, or raises a declared exception. Callers can fetch the IDL.
        """
        if not isinstance(thrift_service, Service):
            raise TypeError(f"expected a service such as idl.Service, not {thrift_service!r}")

        def serve(handler: _Handler) -> _Handler:
            function = getattr(thrift_service, method or handler.__name__)
            entry = Handler(handler, ThriftServerCodec(function, self._max_depth), function._idl)
            self._channel._add((service or self._channel.name, (THRIFT, function.endpoint)), entry)
            return handler

        return serve

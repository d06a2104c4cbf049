"""Arg schemes: `channel.raw` and `channel.json`."""

from __future__ import annotations

from collections.abc import Callable, Coroutine, Mapping
from typing import TYPE_CHECKING, Any, Final, TypeVar, overload

from ._codecs import Codec
from .request import Request
from .response import Response

if TYPE_CHECKING:
    from ._channel import TChannel

__all__ = ["DEFAULT", "JSON", "RAW", "ArgScheme"]

RAW: Final = "raw"
JSON: Final = "json"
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

"""The channel that programs hold."""

from __future__ import annotations

import asyncio
import contextlib
import enum
import functools
import json
import os
import platform
import socket
import sys
import time
from collections.abc import Callable, Coroutine, Iterable, Mapping
from typing import TYPE_CHECKING, Any, Final, TypeVar, overload

from . import errors, http, middleware, schemes
from ._asgi import Application
from ._codecs import CODECS, Codec
from ._connection import join
from ._driver import Answer, Driver, Route
from ._handling import CURRENT, SPAN, Handler
from ._native import HAS_TRACING, Config, Tracing, check_peers, check_route, listen_address
from ._network import Tls, bind
from ._options import Options
from ._stream import CallFlow, Stream, is_stream
from .request import Request
from .response import Response, TransportHeaders
from .stats import EndpointStats

if TYPE_CHECKING:
    from typing_extensions import Self, Unpack

_Handler = TypeVar("_Handler", bound=Callable[[Request], Any])


class _Fallback(enum.Enum):
    FALLBACK = enum.auto()


class TChannel:
    """A client and a server for the service `name`.

    `hostport` is where `listen` binds: by default a free port on loopback. Calls without a
    `hostport` of their own go to `known_peers`: see `set_peers`. `trace` marks the traces that
    start here as sampled.

    A channel belongs to the event loop that first uses it, until that loop is closed or the process
    forks.
    """

    #: In place of a scheme or an endpoint: every endpoint without a handler of its own.
    FALLBACK: Final = _Fallback.FALLBACK

    def __init__(
        self,
        name: str,
        hostport: str | None = None,
        process_name: str | None = None,
        known_peers: Iterable[str] | None = None,
        trace: bool = True,
        reuse_port: bool = False,
        **options: Unpack[Options],
    ) -> None:
        if not name:
            raise errors.ServiceNameIsRequiredError
        self._tls = Tls.of(options.pop("client_tls", None), options.pop("server_tls", None))
        self._inbound = tuple(options.pop("inbound_middleware", ()))
        self._outbound = tuple(options.pop("outbound_middleware", ()))
        program = os.path.basename(sys.argv[0] if sys.argv else "") or "python"
        program = program.encode(errors="replace").decode()
        self._config = Config(
            name,
            f"{platform.python_implementation()}-{platform.python_version()}",
            _peer_list("known_peers", known_peers),
            self._tls.client is not None,
            {"process_name": process_name or f"{program}[{os.getpid()}]", **options},
        )
        self.name = name
        self.raw = schemes.RawArgScheme(self, schemes.RAW, None)
        self.json = schemes.ArgScheme(self, schemes.JSON, CODECS[schemes.JSON])
        self.thrift = schemes.ThriftArgScheme(self)
        self.protobuf = schemes.ArgScheme(self, "protobuf", CODECS["protobuf"])
        self.http = http.HTTPArgScheme(self)
        self._applications: list[Application] = []
        self._address = listen_address(hostport or "")
        self._trace = bool(trace)
        self._reuse_port = reuse_port
        self._handlers: dict[Route, Handler] = {}
        self._peers: dict[str | None, list[str]] = {}
        self._listener: socket.socket | None = None
        self._driver: Driver | None = None
        self._closed = False

    @property
    def host(self) -> str:
        """The host that the channel listens on, or will."""
        return self._address[0]

    @property
    def port(self) -> int:
        """The port that the channel listens on, or will."""
        return self._address[1]

    @property
    def hostport(self) -> str:
        """`host:port`, which after `listen` is the address bound."""
        return join(self._address)

    def is_listening(self) -> bool:
        """Whether `listen` has been called, and `close` has not."""
        return self._listener is not None

    def is_closed(self) -> bool:
        """Whether `close` has been called."""
        return self._closed

    @overload
    def register(
        self,
        scheme: str | _Fallback,
        endpoint: str | _Fallback | None = None,
        *,
        service: str | None = None,
    ) -> Callable[[_Handler], _Handler]: ...

    @overload
    def register(
        self,
        scheme: str | _Fallback,
        endpoint: str | _Fallback | None = None,
        handler: _Handler = ...,
        *,
        service: str | None = None,
    ) -> _Handler: ...

    def register(
        self,
        scheme: str | _Fallback,
        endpoint: str | _Fallback | None = None,
        handler: Any = None,
        *,
        service: str | None = None,
    ) -> Any:
        """Serves an endpoint, by default the handler's name. Without `handler` it is a decorator.

        A handler takes a `Request` and returns a `Response` or just a body. An `async def` runs as
        a task, which is cancelled with its call; a plain `def` runs on the loop and must not block.
        `service` is by default the channel's own.
        """
        if handler is None:
            return functools.partial(self.register, scheme, endpoint, service=service)
        if not callable(handler):
            raise TypeError(f"a handler must be callable, not {type(handler).__name__}")
        if isinstance(scheme, _Fallback) or isinstance(endpoint, _Fallback):
            if scheme in CODECS:
                raise ValueError("a fallback serves every scheme as bytes: use channel.register")
            route: Route = (service or self.name, None)
            entry = Handler(handler, None)
        else:
            name = handler.__name__ if endpoint is None else endpoint
            route = (service or self.name, (scheme, name))
            entry = Handler(handler, CODECS.get(scheme))
        self._add(route, entry)
        return handler

    def _add(self, route: Route, handler: Handler) -> None:
        check_route(*route)
        if self._inbound:
            handler.function = middleware._around_handler(self._inbound, handler.function)
            handler.is_async = True
        self._handlers[route] = handler
        if self._driver is not None:
            self._driver.register(route, handler)

    def listen(self, port: int | None = None) -> None:
        """Binds at once, so that `hostport` is known.

        Outside a running loop, connections wait until the channel is first used in one, as by
        `serve_forever`.
        """
        if self._closed:
            raise errors.DeclinedError(f"the channel {self.name} is closed")
        if self._listener is not None:
            if port and port != self.port:
                raise errors.AlreadyListeningError(f"already listening on {self.hostport}")
            return
        try:
            asyncio.get_running_loop()
        except RuntimeError:
            driver = None
        else:
            driver = self._attach()
        self._listener = bind(self.host, port or self.port, self._reuse_port)
        self._address = self._listener.getsockname()[:2]
        if driver is not None:
            driver.serve(self._listener)
        elif self._driver is not None and not self._is_stale(self._driver):
            self._driver.loop.call_soon_threadsafe(self._driver.serve, self._listener)

    async def serve_forever(self) -> None:
        """Listens until the channel is closed. If cancelled, as by Ctrl-C, it drains."""
        if not self._closed:
            self.listen()
        async with self:
            await self._attach().closed.wait()

    async def close(self, timeout: float | None = None) -> None:
        """Stops listening, declines new calls, and waits for running ones.

        What still runs after `timeout`, by default `drain_timeout`, is cancelled. In one of the
        channel's own handlers it starts this and does not wait.
        """
        driver = self._attach()
        driver.close(timeout)
        self._closed = True
        if self._listener is not None:
            self._listener.close()
            self._listener = None
        handling = CURRENT.get()
        if not (handling and handling.driver is driver and handling.inbound.running):
            limit = time.monotonic() + (self._config.drain_timeout if timeout is None else timeout)
            await driver.closed.wait()
            for application in self._applications:
                await application.stop(limit)
            if Tracing.is_reporting():
                # An executor takes no more work once the interpreter is ending.
                with contextlib.suppress(RuntimeError):
                    await asyncio.to_thread(Tracing.flush)

    async def __aenter__(self) -> Self:
        self._attach()
        for application in self._applications:
            await application.start()
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        await self.close()

    async def ping(self, hostport: str | None = None, timeout: float | None = None) -> float:
        """Checks that a peer answers, and returns the seconds that took."""
        driver, start = self._attach(), time.perf_counter()
        await _await_body(driver, driver.engine.ping(hostport, timeout))
        return time.perf_counter() - start

    def set_peers(self, service: str | None, peers: Iterable[str]) -> None:
        """Replaces the peers of `service`; with None, those of every service without its own.

        An entry is a peer, `file://PATH` or `dns+PEER`.
        """
        peers = _peer_list("peers", peers)
        check_peers(service, peers)
        self._peers[service] = peers
        if self._driver is not None and not self._is_stale(self._driver):
            self._driver.engine.set_peers(service, peers)
            self._driver.schedule()

    async def advertise(
        self,
        routers: Iterable[str] | None = None,
        name: str | None = None,
        timeout: float | None = None,
        router_file: str | os.PathLike[str] | None = None,
        jitter: float | None = None,
    ) -> Response:
        """Has routers send this channel the calls to `name`, by default its own, until it closes.

        It listens if it does not yet, waits for the first answer, and goes on trying after an
        error. `routers`, or those in `router_file`, become its peers if it has none; without any,
        its peers are the routers. `jitter` is ignored: renewals always have some.
        """
        if routers is not None and router_file is not None:
            raise ValueError("give routers or router_file, not both")
        self.listen()
        listed = (
            [f"file://{os.fspath(router_file)}"] if router_file else _peer_list("routers", routers)
        )
        driver = self._attach()
        body = await _await_body(driver, driver.engine.advertise(name, listed, timeout))
        return Response(json.loads(body))

    async def unadvertise(self, name: str | None = None, timeout: float | None = None) -> None:
        """Undoes `advertise`, as closing does too."""
        driver = self._attach()
        await _await_body(driver, driver.engine.unadvertise(name, timeout))

    async def discover(self, service: str, timeout: float | None = None) -> list[str]:
        """Asks a router for the `host:port` of each TChannel peer of `service`."""
        driver = self._attach()
        return list(json.loads(await _await_body(driver, driver.engine.discover(service, timeout))))

    def stats(self) -> list[EndpointStats]:
        """Counters and latency for each service and endpoint that has had a call on this loop."""
        rows = json.loads(self._driver.engine.stats()) if self._driver else []
        return [EndpointStats(**row) for row in rows]

    def metrics(self) -> str:
        """The same in Prometheus's text format."""
        return self._driver.engine.metrics() if self._driver else ""

    def call(
        self,
        scheme: str,
        service: str,
        arg1: str,
        arg2: bytes | str | None = None,
        arg3: bytes | str | None = None,
        timeout: float | None = None,
        retry_on: str | None = None,
        retry_limit: int | None = None,
        routing_delegate: str | None = None,
        hostport: str | None = None,
        shard_key: str | None = None,
        *,
        trace: bool | None = None,
        caller_name: str | None = None,
        failure_domain: str | None = None,
        backup: bool = False,
        transport_headers: Mapping[str, str] | None = None,
        inherit: bool = True,
    ) -> Coroutine[Any, Any, Response]:
        """Makes a call in any scheme, with its headers and body already encoded, when awaited.

        `timeout` is by default the time left to the request being handled, or `call_timeout`.
        With `inherit=False` the call has nothing to do with that request.
        Cancelling the awaiting task cancels the call.

        Without a `hostport`, it is repeated on another peer, up to `retry_limit` times, if it
        surely did not run or if `retry_on` allows it. Calls with one `shard_key` go to one peer,
        and with a `routing_delegate` to that service's. With `backup`, a slow call goes to a second
        peer too. It is refused while most others with its `failure_domain` fail.
        """
        return self._call(
            None,
            scheme,
            service,
            arg1,
            arg2,
            arg3,
            timeout,
            retry_on,
            routing_delegate,
            hostport,
            shard_key,
            trace,
            caller_name,
            transport_headers,
            inherit,
            retry_limit,
            failure_domain,
            backup,
        )

    async def _call(
        self,
        codec: Codec | None,
        scheme: str,
        service: str,
        endpoint: str,
        headers: Any,
        body: Any,
        timeout: float | None,
        retry_on: str | None,
        routing_delegate: str | None,
        hostport: str | None,
        shard_key: str | None,
        trace: bool | None,
        caller_name: str | None,
        transport_headers: Mapping[str, str] | None,
        inherit: bool,
        retry_limit: int | None,
        failure_domain: str | None,
        backup: bool,
        streamed: bool = False,
        upload: Any = None,
        wrapped: bool = False,
    ) -> Response:
        pairs = None
        if (
            retry_on
            or routing_delegate
            or shard_key
            or transport_headers
            or failure_domain
            or backup
        ):
            named = {
                "re": retry_on,
                "rd": routing_delegate,
                "sk": shard_key,
                "fd": failure_domain,
                "se": "2" if backup else None,
            }
            pairs = [*((k, v) for k, v in named.items() if v), *(transport_headers or {}).items()]
        if self._outbound and not wrapped:
            route, options = (scheme, service, endpoint), (trace, caller_name, inherit, retry_limit)
            call = middleware.Call(*route, headers, body, hostport, timeout, dict(pairs or ()))
            send = functools.partial(self._call_wrapped, codec, options, streamed, upload)
            return await middleware._chain(self._outbound, send)(call)
        driver = self._attach()
        parent = span = None
        if inherit:
            parent = CURRENT.get()
            if HAS_TRACING and (own := SPAN.get()) and own[1] is parent:
                span = own[0]
        sample = self._trace if trace is None else bool(trace)
        inbound = parent.inbound if parent else None
        id = driver.engine.call(
            scheme, service, endpoint, headers, body, timeout, hostport, caller_name, pairs,
            sample, inbound, streamed, codec is not None and codec.oneway,
            span, retry_limit,
        )  # fmt: skip
        flow, unfollow = CallFlow(driver, id, codec, upload) if streamed else None, None
        if parent and parent.driver is not driver:
            follow = functools.partial(driver.loop.call_soon_threadsafe, driver.cancel, id)
            parent.on_cancel.add(follow)
            unfollow = functools.partial(parent.on_cancel.remove, follow)
            if flow:
                flow.on_end, unfollow = unfollow, None
        try:
            status, headers, body, transport = await _expect(driver, id)
        except asyncio.CancelledError:
            driver.cancel(id)
            raise
        finally:
            if unfollow:
                unfollow()
        if flow and not status:
            headers, body = codec.decode_headers(headers) if codec else headers, Stream(flow)
        elif codec is not None:
            try:
                headers, body = codec.decode(headers, body, status != 0)
            except ValueError as error:
                raise errors.UnexpectedError(
                    f"bad response to {service}::{endpoint}: {error}"
                ) from None
        domain = transport.get("fd") if transport else None
        return Response(body, headers, TransportHeaders(domain, scheme), status)

    def _call_wrapped(
        self,
        codec: Codec | None,
        options: tuple[Any, ...],
        streamed: bool,
        upload: Any,
        call: middleware.Call,
    ) -> Coroutine[Any, Any, Response]:
        trace, caller_name, inherit, retry_limit = options
        return self._call(
            codec, call.scheme, call.service, call.endpoint, call.headers, call.body, call.timeout,
            None, None, call.hostport, None, trace, caller_name, call.transport_headers, inherit,
            retry_limit, None, False, streamed, upload, True,
        )  # fmt: skip

    def _stream(
        self,
        codec: Codec | None,
        scheme: str,
        service: str,
        endpoint: str,
        headers: Any,
        body: Any,
        options: schemes.CallOptions,
    ) -> Coroutine[Any, Any, Response]:
        if unknown := options.keys() - schemes.CallOptions.__annotations__.keys():
            raise TypeError(f"unknown option {min(unknown)!r}")
        first, upload = (None, body) if is_stream(body, codec) else (body, None)
        if codec is not None:
            headers, first = codec.encode(headers, first)
        get: Callable[..., Any] = options.get
        return self._call(
            codec, scheme, service, endpoint, headers, first, get("timeout"), get("retry_on"),
            get("routing_delegate"), get("hostport"), get("shard_key"), get("trace"),
            get("caller_name"), get("transport_headers"), get("inherit", True), get("retry_limit"),
            get("failure_domain"), get("backup", False), True, upload,
        )  # fmt: skip

    def _attach(self) -> Driver:
        """The driver on the running loop."""
        loop, driver = asyncio.get_running_loop(), self._driver
        if driver is not None and driver.loop is loop:
            return driver
        if driver is not None and not self._is_stale(driver):
            raise RuntimeError(
                f"the channel {self.name} belongs to another event loop; "
                "threads need a channel each, or tchannel.sync.TChannel"
            )
        driver = self._driver = Driver(self._config, loop, self._tls)
        for service, peers in self._peers.items():
            driver.engine.set_peers(service, peers)
        for route, handler in self._handlers.items():
            driver.register(route, handler)
        if self._closed:
            driver.close(None)
        elif self._listener is not None:
            driver.serve(self._listener)
        return driver

    @staticmethod
    def _is_stale(driver: Driver) -> bool:
        return driver.loop.is_closed() or driver.pid != os.getpid()


def _expect(driver: Driver, call: int) -> asyncio.Future[Answer]:
    future = driver.calls[call] = driver.loop.create_future()
    driver.schedule()
    return future


async def _await_body(driver: Driver, call: int) -> bytes:
    try:
        return (await _expect(driver, call))[2]
    except asyncio.CancelledError:
        driver.cancel(call)
        raise


def _peer_list(name: str, peers: Iterable[str] | None) -> list[str]:
    if isinstance(peers, str):
        raise TypeError(f"{name} must be a list of 'host:port', not one string")
    return list(peers or ())

"""SkyWalking tracing. Every call has its spans once a collector is named, by `configure` or in the
environment. The rest is for work of the program's own, and for other frameworks."""

from __future__ import annotations

import atexit
import contextlib
import os
from collections.abc import Iterable, Mapping
from contextvars import Token
from dataclasses import astuple, dataclass
from typing import TYPE_CHECKING, Any, Literal, TypedDict, Union

from . import _native
from ._handling import CURRENT, SPAN
from ._native import Tracing

if TYPE_CHECKING:
    from typing_extensions import Self, Unpack

__all__ = [
    "Span",
    "Sw6",
    "Sw8",
    "configure",
    "correlate",
    "correlation",
    "current_span",
    "dropped_segments",
    "entry_span",
    "exit_span",
    "extract",
    "flush",
    "inject",
    "span",
    "trace_id",
]

_Text = Union[str, bytes]
_Headers = Union[Mapping[str, str], Iterable[tuple[_Text, _Text]]]
_Layer = Literal["unknown", "database", "rpc", "http", "mq", "cache"]
_ENTRY, _EXIT, _LOCAL = range(3)
_NONE = _native.Span([])


class _Options(TypedDict, total=False):
    service: str
    instance: str
    authentication: str
    protocol: Literal["v1", "v2", "v3"]
    ca_file: str | os.PathLike[str]
    file: str | os.PathLike[str]
    sample_rate: float
    max_spans: int
    max_queued_segments: int
    flush_timeout: float


def configure(collector: str | Iterable[str] | None = None, **options: Unpack[_Options]) -> None:
    """Traces the whole process, and any that it forks, with these options and the environment's.

    A collector is `host:port` for gRPC, or starts with `grpcs://`, `http://` or `https://`.
    """
    if collector is not None and not isinstance(collector, str):
        collector = ",".join(collector)
    given = {"collector": collector, **options}
    Tracing.configure([(name, str(value)) for name, value in given.items() if value is not None])


def flush() -> bool:
    """Blocks until the finished spans are reported or `flush_timeout` is over, and says which.

    Closing a channel does this, and so does the interpreter's exit.
    """
    return Tracing.flush()


def dropped_segments() -> int:
    """How many segments were lost since tracing was configured."""
    return Tracing.dropped_segments()


atexit.register(lambda: Tracing.is_reporting() and flush())
os.register_at_fork(before=Tracing.before_fork, after_in_parent=Tracing.after_fork)


class Span:
    """A place in a trace. In a `with` block it is the parent of calls and of other spans.

    One that the program has started ends with that block, and fails if the block raises.
    """

    __slots__ = ("_native", "_started", "_tokens")

    def __init__(self, native: _native.Span, started: bool = False) -> None:
        self._native = native
        self._started = started
        self._tokens: list[Token[Any]] = []

    @property
    def trace_id(self) -> str | None:
        """The trace's id, which is safe to log."""
        return self._native.trace_id() or None

    def tag(self, key: str, value: object) -> None:
        """Adds a tag."""
        self._native.tag(key, str(value))

    def log(self, fields: Mapping[str, object] | None = None, /, **more: object) -> None:
        """Adds a log entry."""
        self._native.log([(key, str(value)) for key, value in {**(fields or {}), **more}.items()])

    def fail(self, error: BaseException | str) -> None:
        """Marks the span as failed, and logs why."""
        self._native.fail("error" if isinstance(error, str) else type(error).__name__, str(error))

    def end(self) -> None:
        """Ends a span that no `with` block ends. It may still be a parent."""
        self._native.end()

    def __enter__(self) -> Self:
        self._tokens.append(SPAN.set((self._native, CURRENT.get())))
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        token = self._tokens.pop()
        if self._started and not self._tokens:
            if error is not None and not isinstance(error, GeneratorExit):
                self.fail(error)
            self.end()
        # A generator may be finished in another context than it began in.
        with contextlib.suppress(ValueError):
            SPAN.reset(token)


def _current() -> _native.Span:
    own, handling = SPAN.get(), CURRENT.get()
    if own and own[1] is handling:
        return own[0]
    return handling.inbound.span if handling else _NONE


def current_span() -> Span:
    """That of the innermost `with` block, or else the entry span of the request being handled."""
    return Span(_current())


def trace_id() -> str | None:
    """The current trace's id, for log lines."""
    return _current().trace_id() or None


def span(name: str) -> Span:
    """Starts a span for local work."""
    return Span(_current().start(_LOCAL, name, "", "", 0), True)


def entry_span(
    name: str, headers: _Headers = (), *, layer: _Layer = "http", component: int = 0
) -> Span:
    """Starts a span for a request that arrived with `headers`.

    `component` is from SkyWalking's list of libraries.
    """
    return Span(extract(headers)._native.start(_ENTRY, name, "", layer, component), True)


def exit_span(name: str, peer: str, *, layer: _Layer = "unknown", component: int = 0) -> Span:
    """Starts a span for a request to `peer`, whose headers `inject` gives."""
    return Span(_current().start(_EXIT, name, peer, layer, component), True)


def extract(headers: _Headers) -> Span:
    """The caller's span that `headers` name, for a `with` block. Invalid headers name none."""
    pairs = headers.items() if hasattr(headers, "items") else headers
    return Span(_native.Span([(_text(name), _text(value)) for name, value in pairs]))


def inject(span: Span | None = None) -> dict[str, str]:
    """The headers of a request that is made under `span`, by default the current one."""
    return dict((span._native if span else _current()).inject())


def correlation() -> dict[str, str]:
    """The entries that travel with the current trace."""
    return dict(_current().correlation())


def correlate(key: str, value: str) -> Span:
    """For a `with` block whose calls carry an entry to every service. An empty one removes it."""
    return Span(_current().correlate(key, value))


def _text(value: object) -> str:
    return value.decode("latin-1") if isinstance(value, bytes) else str(value)


@dataclass(frozen=True)
class Sw8:
    """The header of SkyWalking 8 and later."""

    sampled: bool
    trace_id: str
    segment_id: str
    span_id: int
    service: str
    instance: str
    endpoint: str
    address: str

    @staticmethod
    def parse(value: str) -> Sw8:
        """Decodes a header. Its `ValueError` says which field is wrong."""
        sample, trace, segment, span_id, *names = Tracing.parse("sw8", value)
        return Sw8(sample == "1", trace, segment, int(span_id), *names)

    def format(self) -> str:
        """The header's value. A name that is too long is cut."""
        return _format("sw8", self)


@dataclass(frozen=True)
class Sw6:
    """That of SkyWalking 6 and 7. Its last three fields are each `#name` or a number, as text."""

    sampled: bool
    trace_id: str
    segment_id: str
    span_id: int
    instance_id: int
    entry_instance_id: int
    address: str
    entry_endpoint: str = ""
    endpoint: str = ""

    @staticmethod
    def parse(value: str) -> Sw6:
        """As `Sw8.parse`."""
        sample, trace, segment, span_id, instance, entry, *names = Tracing.parse("sw6", value)
        return Sw6(sample == "1", trace, segment, int(span_id), int(instance), int(entry), *names)

    def format(self) -> str:
        """As `Sw8.format`."""
        return _format("sw6", self)


def _format(name: str, header: Sw8 | Sw6) -> str:
    return Tracing.format(name, [str(int(header.sampled)), *map(str, astuple(header)[1:])])

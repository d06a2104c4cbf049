"""Why a call got no response. A handler may raise one of its own, to send it to its caller."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar, Final

__all__ = [
    "BAD_REQUEST",
    "BUSY",
    "CANCELED",
    "DECLINED",
    "FATAL",
    "NETWORK_ERROR",
    "TIMEOUT",
    "UNEXPECTED_ERROR",
    "UNHEALTHY",
    "AlreadyListeningError",
    "BadRequestError",
    "BusinessError",
    "BusyError",
    "CanceledError",
    "DeclinedError",
    "FatalProtocolError",
    "MaybeRetryableError",
    "NetworkError",
    "NoAvailablePeerError",
    "NotRetryableError",
    "RetryableError",
    "ServiceNameIsRequiredError",
    "SingletonNotPreparedError",
    "TChannelError",
    "TimeoutError",
    "UnexpectedError",
    "UnhealthyError",
]

TIMEOUT: Final = 0x01
CANCELED: Final = 0x02
BUSY: Final = 0x03
DECLINED: Final = 0x04
UNEXPECTED_ERROR: Final = 0x05
BAD_REQUEST: Final = 0x06
NETWORK_ERROR: Final = 0x07
UNHEALTHY: Final = 0x08
FATAL: Final = 0xFF
_NO_PEER: Final = 0x100


class TChannelError(Exception):
    """The base of all errors. `code` is the protocol's number for it, if there is one."""

    code: ClassVar[int | None] = None
    #: Whether a handler that raises this error sends it to its caller unchanged. Most errors of
    #: the handler's own calls are not passed on, and count as its failure like any other exception.
    _is_passed_on = True

    def __init__(
        self, description: str | None = None, id: int | None = None, tracing: Any = None
    ) -> None:
        super().__init__(description)
        self.description = description
        self.id = id
        self.tracing = tracing

    @classmethod
    def from_code(cls, code: int, **kw: Any) -> TChannelError:
        """The error with this code, made from the keyword arguments."""
        return _BY_CODE[code](**kw)


class RetryableError(TChannelError):
    """The call did not run, so it is safe to repeat."""


class MaybeRetryableError(TChannelError):
    """The call may have run."""


class NotRetryableError(TChannelError):
    """Repeating the call would not help."""


class TimeoutError(MaybeRetryableError):
    """The deadline passed."""

    code = TIMEOUT


class CanceledError(NotRetryableError):
    """The call was cancelled, or the request that made it was."""

    code = CANCELED


class BusyError(RetryableError):
    """The peer is overloaded."""

    code = BUSY


class DeclinedError(RetryableError):
    """The peer refused for a reason other than load, or the channel is closed."""

    code = DECLINED


class UnexpectedError(MaybeRetryableError):
    """The handler broke down, or its response was unusable."""

    code = UNEXPECTED_ERROR


class BadRequestError(NotRetryableError):
    """The call can never succeed as it is."""

    code = BAD_REQUEST


class NetworkError(MaybeRetryableError):
    """The connection could not be made or was lost."""

    code = NETWORK_ERROR


class UnhealthyError(NotRetryableError):
    """A relay refused to forward to an unhealthy peer."""

    code = UNHEALTHY


class FatalProtocolError(NotRetryableError):
    """One side broke the protocol."""

    code = FATAL


class NoAvailablePeerError(RetryableError):
    """The call named no `hostport` and the channel has no `known_peers`."""


class BusinessError(Exception):
    """Kitex's and Volo's business status error. A Thrift handler may raise it for its caller.

    `code` is the application's own, and never 0. This is not a `TChannelError`, because the call
    did get a response.
    """

    def __init__(
        self, code: int, message: str = "", extra: Mapping[str, str] | None = None
    ) -> None:
        super().__init__(code, message)
        self.code = code
        self.message = message
        self.extra = dict(extra or {})

    def __str__(self) -> str:
        return f"business error {self.code}: {self.message!r}"


class AlreadyListeningError(FatalProtocolError):
    """`listen` was called again with another port."""


class SingletonNotPreparedError(TChannelError):
    """`get_instance` was called before `prepare`."""


class ServiceNameIsRequiredError(ValueError):
    """A channel was given no name."""

    def __init__(self, message: str = "a channel needs a service name") -> None:
        super().__init__(message)


_BY_CODE: Final[dict[int | None, type[TChannelError]]] = {
    _NO_PEER: NoAvailablePeerError,
    **{
        error.code: error
        for error in (
            TimeoutError,
            CanceledError,
            BusyError,
            DeclinedError,
            UnexpectedError,
            BadRequestError,
            NetworkError,
            UnhealthyError,
            FatalProtocolError,
        )
    },
}


def _from_engine(code: int, message: str, is_passed_on: bool) -> TChannelError:
    error = _BY_CODE[code](message)
    error._is_passed_on = is_passed_on
    return error


def _bad_response(cause: object) -> TChannelError:
    """The error for a response that arrived but cannot be used."""
    return _from_engine(UNEXPECTED_ERROR, f"bad response: {cause}", False)


def _to_engine(error: TChannelError) -> tuple[int | None, str]:
    code = _NO_PEER if isinstance(error, NoAvailablePeerError) else error.code
    return code, str(error.description or type(error).__name__)

"""The response that a handler returns and a caller gets."""

from __future__ import annotations

import reprlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from .status import OK

__all__ = ["Response", "TransportHeaders"]


@dataclass
class TransportHeaders:
    """A response's transport headers. `scheme` is always that of the request."""

    failure_domain: str | None = None
    scheme: str = "raw"

    @classmethod
    def from_dict(cls, data: Mapping[str, str]) -> TransportHeaders:
        """Reads headers by their keys on the wire."""
        return cls(data.get("fd"), data.get("as", "raw"))

    def to_dict(self) -> dict[str, str]:
        """The headers that are set, by their keys on the wire."""
        domain = {} if self.failure_domain is None else {"fd": self.failure_domain}
        return {"as": self.scheme, **domain}


class Response:
    """The answer to a call. With `status=tchannel.status.FAILED` it is an application error."""

    __slots__ = ("body", "headers", "status", "transport")

    def __init__(
        self,
        body: Any = None,
        headers: Any = None,
        transport: TransportHeaders | None = None,
        status: int | None = None,
    ) -> None:
        self.body = body
        self.headers = headers
        self.transport = transport
        self.status: int = OK if status is None else status

    def __repr__(self) -> str:
        body, headers = reprlib.repr(self.body), reprlib.repr(self.headers)
        return f"Response({body}, headers={headers}, status={self.status})"

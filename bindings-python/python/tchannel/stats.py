"""The rows that `TChannel.stats` returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

__all__ = ["EndpointStats"]


@dataclass(frozen=True)
class EndpointStats:
    """Counters and latency of the calls to one endpoint. Times are seconds."""

    direction: Literal["inbound", "outbound"]
    #: `service` and `endpoint` are `(other)` in the row for names that have no row of their own.
    service: str
    endpoint: str
    #: Calls that have ended, however many attempts each took.
    calls: int
    #: Failed calls by the name of the error code. Application errors count as `application`.
    errors: dict[str, int]
    retries: int
    backups: int
    mean: float
    #: The percentiles come from a histogram, and may be up to 25% too high.
    p50: float
    p99: float
    max: float

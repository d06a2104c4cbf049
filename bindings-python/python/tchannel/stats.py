"""What `TChannel.stats` returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

__all__ = ["EndpointStats"]


@dataclass(frozen=True)
class EndpointStats:
    """What the calls to one endpoint have come to. Times are seconds."""

    direction: Literal["inbound", "outbound"]
    #: This and the endpoint are `(other)` for names that are not counted apart.
    service: str
    endpoint: str
    #: Calls that have ended, however many attempts each took.
    calls: int
    #: Those that failed, by the name of their error's code or as `application`.
    errors: dict[str, int]
    retries: int
    backups: int
    mean: float
    #: This and `p99` are rounded up by a quarter at most.
    p50: float
    p99: float
    max: float

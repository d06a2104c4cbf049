"""The values of `Response.status`."""

from typing import Final

__all__ = ["FAILED", "OK"]

OK: Final = 0
#: The handler ran, and the response describes an application error.
FAILED: Final = 1

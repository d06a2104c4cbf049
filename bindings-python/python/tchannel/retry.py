"""The values of `retry_on`, which say when the channel and routers may retry a call.

Without one, a call is retried only if it certainly did not run.
"""

from typing import Final

__all__ = [
    "CONNECTION_ERROR",
    "CONNECTION_ERROR_AND_TIMEOUT",
    "DEFAULT",
    "DEFAULT_RETRY_LIMIT",
    "NEVER",
    "TIMEOUT",
]

CONNECTION_ERROR: Final = "c"
NEVER: Final = "n"
TIMEOUT: Final = "t"
CONNECTION_ERROR_AND_TIMEOUT: Final = "ct"
DEFAULT: Final = CONNECTION_ERROR
DEFAULT_RETRY_LIMIT: Final = 4

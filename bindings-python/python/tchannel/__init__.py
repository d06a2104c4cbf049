"""TChannel for asyncio. Start with `TChannel`, or `tchannel.sync.TChannel` in threaded code."""

from . import errors, retry, schemes, status, thrift
from ._channel import TChannel
from ._native import VERSION as _VERSION
from .request import Request
from .response import Response

__all__ = ["Request", "Response", "TChannel", "errors", "retry", "schemes", "status", "thrift"]
__version__: str = _VERSION

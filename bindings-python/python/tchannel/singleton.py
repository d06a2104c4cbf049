"""One channel for each thread, configured once."""

from __future__ import annotations

import threading
from typing import Any, ClassVar

from . import _channel, errors

__all__ = ["TChannel"]


class TChannel:
    """`prepare` takes the arguments of `tchannel.TChannel`; `get_instance` makes one from them."""

    _arguments: ClassVar[tuple[tuple[Any, ...], dict[str, Any]] | None] = None
    _local: ClassVar[threading.local] = threading.local()

    @classmethod
    def prepare(cls, *args: Any, **kwargs: Any) -> None:
        """Sets the arguments of the channels that are yet to be made."""
        cls._arguments = (args, kwargs)

    @classmethod
    def reset(cls) -> None:
        """Forgets the arguments and every thread's channel, without closing them."""
        cls._arguments, cls._local = None, threading.local()

    @classmethod
    def get_instance(cls) -> _channel.TChannel:
        """This thread's channel."""
        if cls._arguments is None:
            raise errors.SingletonNotPreparedError("call prepare before get_instance")
        channel: _channel.TChannel | None = getattr(cls._local, "channel", None)
        if channel is None:
            args, kwargs = cls._arguments
            channel = cls._local.channel = _channel.TChannel(*args, **kwargs)
        return channel

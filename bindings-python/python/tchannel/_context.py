"""Context propagation: the request and the span that the running code belongs to."""

from __future__ import annotations

from contextvars import ContextVar
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ._native import SpanContext
    from ._server_call import ServerCall

#: The request being handled. Calls made meanwhile inherit its deadline, cancellation and trace.
CURRENT_REQUEST: ContextVar[ServerCall | None] = ContextVar("tchannel.request", default=None)

#: The innermost span that the program has entered, and the request being handled at that time.
#: A handler's context is a copy of the one in which the channel began to listen, and may hold a
#: span from there. Readers compare the request with the current one to ignore such a span.
ENTERED_SPAN: ContextVar[tuple[SpanContext, ServerCall | None] | None] = ContextVar(
    "tchannel.span", default=None
)

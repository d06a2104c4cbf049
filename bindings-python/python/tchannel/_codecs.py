"""Turns the headers and body of a scheme into Python values, and back."""

from __future__ import annotations

import json
from typing import Any, Protocol


class Codec(Protocol):
    """Both methods take and return the headers, then the body."""

    def encode(self, headers: Any, body: Any) -> tuple[bytes | str, bytes | str]: ...

    def decode(self, headers: bytes, body: bytes) -> tuple[Any, Any]:
        """Raises `ValueError` for what Python cannot hold."""


class JsonCodec:
    """The engine has checked the text, and made the headers an object of strings."""

    def __init__(self) -> None:
        self._dumps = json.JSONEncoder(separators=(",", ":"), allow_nan=False).encode

    def encode(self, headers: Any, body: Any) -> tuple[bytes | str, bytes | str]:
        return self._dumps(dict(headers)) if headers else b"", self._dumps(body)

    def decode(self, headers: bytes, body: bytes) -> tuple[Any, Any]:
        try:
            return {} if headers == b"{}" else json.loads(headers), json.loads(body.decode())
        except RecursionError:
            raise ValueError("the JSON is nested too deeply") from None


#: A scheme that is not here has its headers and body as bytes.
CODECS: dict[str, Codec] = {"json": JsonCodec()}

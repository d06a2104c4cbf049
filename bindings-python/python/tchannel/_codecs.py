"""Turns the headers and body of a scheme into Python values, and back."""

from __future__ import annotations

import json
from typing import TYPE_CHECKING, Any

from . import errors
from ._native import decode_business_error, decode_headers, encode_business_error, encode_headers
from ._thrift_types import Struct

if TYPE_CHECKING:
    from .thrift import Function

Encoded = tuple["bytes | str", "bytes | str"]


class Codec:
    """Methods take and return the headers, then the body."""

    #: A streamed body is a sequence of values, and not of bytes.
    has_items = False
    oneway = False

    def encode(self, headers: Any, body: Any) -> Encoded:
        raise NotImplementedError

    def decode(self, headers: bytes, body: bytes, failed: bool) -> tuple[Any, Any]:
        """Raises `ValueError` for what it cannot read."""
        raise NotImplementedError

    def encode_failure(self, headers: Any, body: Any) -> Encoded:
        """For a response whose status is not 0."""
        return self.encode(headers, body)

    def encode_declared(self, error: BaseException) -> Encoded | None:
        """The application error that `error` stands for, if it does."""
        return None

    def decode_headers(self, headers: bytes) -> Any:
        raise NotImplementedError

    def encode_item(self, item: Any) -> bytes:
        raise NotImplementedError

    def decode_item(self, item: bytes) -> Any:
        raise NotImplementedError


class JsonCodec(Codec):
    """The engine has checked the text, and made the headers an object of strings."""

    def __init__(self) -> None:
        self._dumps = json.JSONEncoder(separators=(",", ":"), allow_nan=False).encode

    def encode(self, headers: Any, body: Any) -> Encoded:
        return self._dumps(dict(headers)) if headers else b"", self._dumps(body)

    def decode(self, headers: bytes, body: bytes, failed: bool) -> tuple[Any, Any]:
        try:
            return {} if headers == b"{}" else json.loads(headers), json.loads(body.decode())
        except RecursionError:
            raise ValueError("the JSON is nested too deeply") from None


class ProtobufCodec(Codec):
    """Headers as Thrift's, with business errors, around a body of bytes."""

    def encode(self, headers: Any, body: Any) -> Encoded:
        return _encode_headers(headers), body

    def decode(self, headers: bytes, body: bytes, failed: bool) -> tuple[Any, Any]:
        if failed:
            _raise_business_error(headers)
        return decode_headers(headers), body

    def encode_declared(self, error: BaseException) -> Encoded | None:
        if not isinstance(error, errors.BusinessError):
            return None
        return encode_business_error(error.code, error.message, error.extra), b"\0"

    def decode_headers(self, headers: bytes) -> Any:
        return decode_headers(headers)


def _encode_headers(headers: Any) -> bytes:
    return encode_headers(list(headers.items())) if headers else b""


def _raise_business_error(headers: bytes) -> None:
    if business := decode_business_error(headers):
        raise errors.BusinessError(*business)


class _ThriftCodec(ProtobufCodec):
    def __init__(self, function: Function, max_depth: int) -> None:
        self._function = function
        self._max_depth = max_depth
        self._types, self._args = function.request._thrift_spec[:2]
        self._result: int = function.response._thrift_spec.number
        self.oneway = function.oneway


class ThriftClientCodec(_ThriftCodec):
    """Writes a method's arguments, and reads its result. A declared exception is raised."""

    def encode(self, headers: Any, body: Any) -> Encoded:
        body = self._types.encode(self._args, body, "binary", self._max_depth)
        return _encode_headers(headers), body

    def decode(self, headers: bytes, body: bytes, failed: bool) -> tuple[Any, Any]:
        if failed:
            _raise_business_error(headers)
        threw, value = self._types.decode_result(self._result, failed, body, self._max_depth)
        if threw:
            raise value
        return decode_headers(headers), value


class ThriftServerCodec(_ThriftCodec):
    """Reads a method's arguments, and writes its result."""

    def encode(self, headers: Any, body: Any) -> Encoded:
        body = self._types.encode_result(self._result, None, body, self._max_depth)
        return _encode_headers(headers), body

    def decode(self, headers: bytes, body: bytes, failed: bool) -> tuple[Any, Any]:
        args = self._types.decode(self._args, body, "binary", self._max_depth)
        return decode_headers(headers), args

    def encode_failure(self, headers: Any, body: Any) -> Encoded:
        declared = self.encode_declared(body)
        if declared is None:
            raise TypeError("the body of a failed response must be a declared exception")
        return declared[0] or _encode_headers(headers), declared[1]

    def encode_declared(self, error: BaseException) -> Encoded | None:
        for at, declared in self._function._throws:
            if isinstance(error, declared) or (
                isinstance(error, Struct) and declared._thrift_accepts(error)
            ):
                return b"", self._types.encode_result(self._result, at, error, self._max_depth)
        return super().encode_declared(error)


class _Items(_ThriftCodec):
    """A body is a stream of the method's one argument, or of its return type."""

    has_items = True

    def __init__(self, function: Function, max_depth: int) -> None:
        super().__init__(function, max_depth)
        self._types.check_streams(self._args, self._result)

    def encode(self, headers: Any, body: Any) -> Encoded:
        """`body` is one item, or none."""
        item = b"" if body is None else self.encode_item(body)
        return _encode_headers(headers), item


class ThriftStreamClientCodec(_Items, ThriftClientCodec):
    def encode_item(self, item: Any) -> bytes:
        encoded: bytes = self._types.encode_item(self._args, item, self._max_depth)
        return encoded

    def decode_item(self, item: bytes) -> Any:
        return self._types.decode_item(self._result, item, self._max_depth)


class ThriftStreamServerCodec(_Items, ThriftServerCodec):
    def encode_item(self, item: Any) -> bytes:
        encoded: bytes = self._types.encode_item(self._result, item, self._max_depth)
        return encoded

    def decode_item(self, item: bytes) -> Any:
        return self._types.decode_item(self._args, item, self._max_depth)


#: A scheme that is not here, and needs no IDL, has its headers and body as bytes.
CODECS: dict[str, Codec] = {"json": JsonCodec(), "protobuf": ProtobufCodec()}

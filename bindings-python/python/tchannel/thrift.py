"""Thrift from an IDL file, with no code generation. Start with `load`."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any, Literal, NamedTuple, TypeVar

from ._native import Idl
from ._thrift_types import Struct, make_types

__all__ = [
    "Function",
    "IDLError",
    "InvalidValueError",
    "Service",
    "ThriftRequest",
    "dumps",
    "load",
    "loads",
    "meta",
]

_Struct = TypeVar("_Struct")
_Protocol = Literal["binary", "compact"]


class IDLError(Exception):
    """An IDL file cannot be read. The message names the file, the line and the cause."""


class InvalidValueError(TypeError, ValueError):
    """A value does not fit its type, or bytes do not decode. The message names the field."""


class Function:
    """A service's method. Calling it with the method's arguments gives a `ThriftRequest`."""

    def __init__(
        self, idl: Idl, endpoint: str, request: type[Any], response: type[Any], target: _Target
    ) -> None:
        self.endpoint = endpoint
        #: The struct of its arguments.
        self.request = request
        #: The struct of its result: `success`, or one of its exceptions.
        self.response = response
        self.oneway = False
        self._idl = idl
        self._target = target
        #: Each declared exception, with its position in the result.
        self._throws: list[tuple[int, type[Any]]] = []

    def __call__(self, /, *args: Any, **kwargs: Any) -> ThriftRequest:
        return ThriftRequest(self, self.request(*args, **kwargs))

    def __repr__(self) -> str:
        return f"<Thrift method {self.endpoint}>"


class ThriftRequest:
    """A call to make with `channel.thrift`. `service` and `hostport` come from `load`."""

    __slots__ = ("_function", "call_args", "endpoint", "hostport", "service")

    def __init__(self, function: Function, call_args: Any) -> None:
        self.call_args = call_args
        self.endpoint = function.endpoint
        self.service, self.hostport = function._target
        self._function = function


class Service:
    """A service of the IDL, with each method, its own or inherited, as an attribute."""

    def __init__(self, name: str, functions: dict[str, Function]) -> None:
        self.__dict__.update(functions)
        self.__name = name
        self.__functions = functions

    def __getattr__(self, name: str) -> Function:
        known = ", ".join(self.__dict__.get("_Service__functions", ()))
        raise AttributeError(f"this service has no method {name!r}; its methods are: {known}")

    def __iter__(self) -> Iterator[Function]:
        return iter(self.__functions.values())

    def __repr__(self) -> str:
        return f"<Thrift service {self.__name}>"


class _Target(NamedTuple):
    """Where the calls of a loaded IDL go by default."""

    service: str | None
    hostport: str | None


def load(
    path: str | os.PathLike[str],
    service: str | None = None,
    hostport: str | None = None,
    module_name: str | None = None,
    *,
    include_paths: Iterable[str | os.PathLike[str]] = (),
) -> Any:
    """Returns a module with the file's structs, enums, constants, services and includes.

    `service` is the TChannel service that calls go to, and `hostport` their default peer. An
    include that is not beside its file is looked for in `include_paths`.
    """
    if isinstance(include_paths, str):
        raise TypeError("include_paths must be a list of folders, not one string")
    idl = Idl(path, list(include_paths))
    return _make_module(idl, module_name or Path(path).stem, _Target(service, hostport))


def meta(service: str = "tchannel", hostport: str | None = None) -> Any:
    """Loads the `Meta` service that every channel serves, to call it or to replace a method."""
    return _make_module(Idl(None, []), "meta", _Target(service, hostport))


def dumps(value: Any, protocol: _Protocol = "binary") -> bytes:
    """The bytes of a struct, a union or an exception."""
    if not isinstance(value, Struct):
        raise TypeError(f"expected a Thrift struct, not {type(value).__name__}")
    spec = value._thrift_spec
    return spec.converter.encode(spec.struct_index, value, protocol, None)


def loads(
    cls: type[_Struct], data: bytes | bytearray | memoryview, protocol: _Protocol = "binary"
) -> _Struct:
    """The struct, union or exception of the class `cls` that `data` holds."""
    if not issubclass(cls, Struct):
        raise TypeError(f"expected a Thrift struct's class, not {cls.__name__}")
    spec = cls._thrift_spec
    value: _Struct = spec.converter.decode(spec.struct_index, data, protocol, None)
    return value


def _make_module(idl: Idl, module_name: str, target: _Target) -> ModuleType:
    converter, classes, enums = make_types(idl, module_name)
    structs = idl.structs()

    def make_function(service: str, name: str, args: int, result: int, oneway: bool) -> Function:
        function = Function(idl, f"{service}::{name}", classes[args], classes[result], target)
        function.oneway = oneway
        for at, (field, _, _, index) in enumerate(structs[result][2]):
            if index is not None and (at, field) != (0, "success"):
                function._throws.append((at, classes[index]))
        return function

    services = [
        Service(name, {method[0]: make_function(name, *method) for method in methods})
        for name, methods in idl.services()
    ]
    modules: list[ModuleType] = []
    by_kind: dict[str, list[Any]] = {
        "file": modules,
        "service": services,
        "struct": classes,
        "enum": enums,
    }
    for names in converter.files():
        module = ModuleType(module_name)
        for name, kind, value in names:
            setattr(module, name, value if kind == "constant" else by_kind[kind][value])
        modules.append(module)
    return modules[-1]

"""Makes Python classes for the structs and enums of an IDL."""

from __future__ import annotations

import enum
from typing import Any, ClassVar, NamedTuple

from ._native import Converter, Idl


class StructSpec(NamedTuple):
    """What a struct's class knows of its definition."""

    converter: Converter
    #: The struct's position in the IDL.
    struct_index: int
    fields: tuple[str, ...]
    #: The order of the constructor's arguments. As in thriftrw, the mandatory ones come first.
    positional: tuple[str, ...]
    #: The position of each field that has a default.
    defaults: dict[str, int]


class Struct:
    """The base of structs, unions and exceptions. A field that is not set is `None`."""

    __slots__ = ()
    _thrift_spec: ClassVar[StructSpec]

    def __init__(self, /, *args: Any, **values: Any) -> None:
        spec, class_name = self._thrift_spec, type(self).__name__
        if len(args) > len(spec.positional):
            raise TypeError(f"{class_name} has {len(spec.positional)} fields, not {len(args)}")
        for name, value in zip(spec.positional, args):
            if name in values:
                raise TypeError(f"{class_name} got two values for {name!r}")
            values[name] = value
        for name in spec.fields:
            value = values.pop(name, None)
            if value is None and name in spec.defaults:
                value = spec.converter.default(spec.struct_index, spec.defaults[name])
            setattr(self, name, value)
        if values:
            known = ", ".join(spec.fields)
            raise TypeError(
                f"{class_name} has no field {next(iter(values))!r}; its fields are: {known}"
            )

    @classmethod
    def _thrift_accepts(cls, value: object) -> bool:
        """Whether `value` is this struct from another load of the IDL: same name, same fields."""
        spec = getattr(value, "_thrift_spec", cls._thrift_spec)
        return type(value).__name__ == cls.__name__ and spec.fields == cls._thrift_spec.fields

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Struct) or other._thrift_spec is not self._thrift_spec:
            return NotImplemented
        return _field_values(self) == _field_values(other)

    def __hash__(self) -> int:
        """Lets a struct be a map's key. A struct must not change while it is a key."""
        return hash(_hashable(_field_values(self)))

    def __repr__(self) -> str:
        fields = zip(self._thrift_spec.fields, _field_values(self))
        given = ", ".join(f"{name}={value!r}" for name, value in fields if value is not None)
        return f"{type(self).__name__}({given})"

    __str__ = __repr__

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), tuple(getattr(self, name) for name in self._thrift_spec.positional)


class Enum(enum.IntEnum):
    """The base of enums."""

    @classmethod
    def name_of(cls, value: int) -> str | None:
        """The name of the member with this value, as in thriftrw."""
        return next((member.name for member in cls if member == value), None)


def _field_values(struct: Struct) -> list[Any]:
    return [getattr(struct, name) for name in struct._thrift_spec.fields]


def _hashable(value: Any) -> Any:
    if isinstance(value, (list, tuple)):
        return tuple(map(_hashable, value))
    if isinstance(value, dict):
        return frozenset(map(_hashable, value.items()))
    return frozenset(value) if isinstance(value, set) else value


def _make_enum(name: str, members: list[tuple[str, int]], module: str) -> Any:
    make: Any = Enum
    try:
        return make(name, members, module=module)
    except (ValueError, TypeError):
        # Python's enums reserve a few names, such as `mro`. Fall back to plain integers.
        return type(name, (), dict(members))


def make_types(idl: Idl, module: str) -> tuple[Converter, list[type[Any]], list[Any]]:
    """Returns the converter, the class of each struct, and the class of each enum."""
    enums = [_make_enum(name, members, module) for name, members in idl.enums()]
    members = [[getattr(cls, name) for name, _ in e[1]] for cls, e in zip(enums, idl.enums())]
    structs = idl.structs()
    classes: list[type[Any]] = []
    for name, kind, fields in structs:
        bases = (Struct, Exception) if kind == "Exception" else (Struct,)
        slots = tuple(field[0] for field in fields)
        # Python would mangle the name of a slot such as `__isset`.
        layout = {} if any(slot.startswith("__") for slot in slots) else {"__slots__": slots}
        classes.append(type(name, bases, {**layout, "__module__": module}))
    converter = Converter(idl, classes, members)
    for index, (cls, (_, kind, fields)) in enumerate(zip(classes, structs)):
        names = tuple(field[0] for field in fields)
        defaults = {field[0]: at for at, field in enumerate(fields) if field[2]}
        first = [name for name, required, default, _ in fields if required and not default]
        positional = (
            names if kind == "Arguments" else (*first, *(n for n in names if n not in first))
        )
        cls._thrift_spec = StructSpec(converter, index, names, positional, defaults)
    return converter, classes, enums

"""Our Thrift bytes equal those of Apache Thrift's Python library, on generated values."""

import subprocess

import pytest
from harness import ROOT
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from thrift.protocol.TBinaryProtocol import TBinaryProtocol
from thrift.protocol.TCompactProtocol import TCompactProtocol
from thrift.Thrift import TType
from thrift.transport.TTransport import TMemoryBuffer

from tchannel import thrift

KV = ROOT / "core/tests/idl/kv.thrift"
kv = thrift.load(KV)
PROTOCOLS = {"binary": TBinaryProtocol, "compact": TCompactProtocol}

# Each type is its tag, a function that writes it with Apache's protocol, and a strategy. They are
# written out from kv.thrift, so that nothing here depends on how we read that file.


def scalar(tag, method, values):
    return tag, lambda protocol, value: getattr(protocol, method)(value), values


def integer(tag, method, bits):
    return scalar(tag, method, st.integers(-(2 ** (bits - 1)), 2 ** (bits - 1) - 1))


def sequence(tag, name, item, values):
    def write(protocol, items):
        getattr(protocol, f"write{name}Begin")(item[0], len(items))
        for value in items:
            item[1](protocol, value)
        getattr(protocol, f"write{name}End")()

    return tag, write, values


def list_of(item, kind=list, size=20):
    return sequence(TType.LIST, "List", item, st.lists(item[2], max_size=size).map(kind))


def set_of(item):
    return sequence(TType.SET, "Set", item, st.sets(item[2], max_size=20))


def map_of(key, item):
    def write(protocol, entries):
        protocol.writeMapBegin(key[0], item[0], len(entries))
        for pair in entries.items():
            key[1](protocol, pair[0])
            item[1](protocol, pair[1])
        protocol.writeMapEnd()

    return TType.MAP, write, st.dictionaries(key[2], item[2], max_size=4)


def struct(fields, values):
    def write(protocol, value):
        protocol.writeStructBegin("")
        for name, (id, (tag, write_field, _)) in fields.items():
            if getattr(value, name) is not None:
                protocol.writeFieldBegin(name, tag, id)
                write_field(protocol, getattr(value, name))
                protocol.writeFieldEnd()
        protocol.writeFieldStop()
        protocol.writeStructEnd()

    return TType.STRUCT, write, values


BOOL = scalar(TType.BOOL, "writeBool", st.booleans())
I32, I64 = integer(TType.I32, "writeI32", 32), integer(TType.I64, "writeI64", 64)
DOUBLE = scalar(TType.DOUBLE, "writeDouble", st.floats(allow_nan=False))
# JavaScript's Set turns -0 into 0.
NONZERO = scalar(TType.DOUBLE, "writeDouble", DOUBLE[2].filter(bool))
STRING = scalar(TType.STRING, "writeString", st.text())
COLOR = scalar(TType.I32, "writeI32", st.sampled_from(kv.shared.Color) | I32[2])
POINT = struct({"x": (1, I32), "y": (2, I32)}, st.builds(kv.Point, I32[2], I32[2]))
SHAPES = st.builds(kv.Shape, point=POINT[2]) | st.builds(kv.Shape, radius=DOUBLE[2])
FIELDS = {
    "flag": (1, BOOL),
    "tiny": (2, integer(TType.BYTE, "writeByte", 8)),
    "small": (3, integer(TType.I16, "writeI16", 16)),
    "medium": (4, I32),
    "large": (5, I64),
    "real": (6, DOUBLE),
    "text": (7, STRING),
    "blob": (8, scalar(TType.STRING, "writeBinary", st.binary(max_size=300))),
    "id": (9, scalar(TType.UUID, "writeUuid", st.uuids())),
    "color": (10, COLOR),
    "flags": (30, list_of(BOOL)),
    "tags": (31, set_of(STRING)),
    "series": (-1, map_of(STRING, list_of(I64))),
    "painted": (32, map_of(POINT, COLOR)),
    "nested": (33, map_of(list_of(I32, tuple), set_of(NONZERO))),
    "shape": (34, struct({"point": (1, POINT), "radius": (2, DOUBLE)}, SHAPES)),
}
LEAF = st.fixed_dictionaries({}, optional={name: kind[2] for name, (_, kind) in FIELDS.items()})
ITEM = struct(FIELDS, LEAF.map(lambda fields: kv.Item(**fields)))
FIELDS["children"] = (300, list_of(ITEM, size=2))
ITEMS = st.builds(
    lambda own, children: kv.Item(**own, children=children),
    LEAF,
    st.none() | FIELDS["children"][1][2],
)


@pytest.fixture(scope="module")
def node():
    command = ["node", ROOT / "interop/node/recode.mjs", KV]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as process:
        yield process


@pytest.mark.parametrize("protocol", PROTOCOLS)
@settings(
    max_examples=300,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
@given(item=ITEMS)
def test_bytes_equal_apaches(node, protocol, item):
    buffer = TMemoryBuffer()
    ITEM[1](PROTOCOLS[protocol](buffer), item)
    expected = buffer.getvalue()
    assert thrift.dumps(item, protocol) == expected
    assert thrift.loads(kv.Item, expected, protocol) == item
    print(protocol, expected.hex(), file=node.stdin, flush=True)
    assert node.stdout.readline().strip() == expected.hex()

//! Thrift's protocols and its IDL.

use std::path::Path;
use std::sync::LazyLock;

use tchannel_core::thrift::json::{to_json, to_thrift};
use tchannel_core::thrift::{Codec, Protocol, Result, Schema, Type};
use tchannel_core::ttheader::Exception;
use tchannel_core::ttheader::envelope::Encoding;

const IDL: &str = include_str!("../../core/tests/idl/kv.thrift");
const INCLUDED: &str = include_str!("../../core/tests/idl/common/shared.thrift");
const ITEM: &str = r#"{"flag": true, "tiny": -1, "small": 2, "medium": 3, "large": 4, "real": 0.5,
    "text": "é", "blob": "AAE=", "id": "00112233-4455-6677-8899-aabbccddeeff", "color": "RED",
    "flags": [true, false], "tags": ["a"], "series": {"s": [1]}, "shape": {"point": {"x": 1}},
    "children": [{"text": "child"}]}"#;

static SCHEMA: LazyLock<Schema> = LazyLock::new(|| load(IDL.as_bytes()).unwrap());

/// Any file but the one that [`IDL`] includes has `text`.
fn load(text: &[u8]) -> Result<Schema> {
    Schema::load(Path::new("kv.thrift"), &[], &|path| {
        Ok(if path.ends_with("shared.thrift") { INCLUDED.as_bytes() } else { text }.to_vec())
    })
}

/// What was read can be written, and from then on reads back the same.
pub fn check_values(protocol: Protocol, data: &[u8]) {
    let codec = Codec::new(&SCHEMA, protocol);
    for name in ["Item", "Settings", "Shape"] {
        let ty = SCHEMA.find_type(name).unwrap();
        let rewritten =
            to_json(codec, &ty, data).and_then(|json| to_thrift(codec, &ty, json.as_bytes()));
        for bytes in [rewritten, to_thrift(codec, &ty, data)].into_iter().flatten() {
            let json = to_json(codec, &ty, &bytes).unwrap();
            assert_eq!(to_thrift(codec, &ty, json.as_bytes()).unwrap(), bytes, "{json}");
        }
    }
    Exception::read(
        if protocol == Protocol::Binary { Encoding::Binary } else { Encoding::Compact },
        data,
    );
}

pub fn value_seeds(protocol: Protocol) -> Vec<Vec<u8>> {
    let item = SCHEMA.find_type("Item").unwrap();
    vec![to_thrift(Codec::new(&SCHEMA, protocol), &item, ITEM.as_bytes()).unwrap(), ITEM.into()]
}

/// An error is printable, and a schema that loads can be used, with its default values.
pub fn check_idl(data: &[u8]) {
    match load(data) {
        Err(error) => assert!(!error.to_string().contains(char::is_control), "{error:?}"),
        Ok(schema) => {
            assert!(!schema.sources().is_empty());
            let codec = Codec::new(&schema, Protocol::Binary);
            for ty in (0..schema.structs.len()).map(Type::Struct) {
                _ = (to_json(codec, &ty, &[0]), to_thrift(codec, &ty, b"{}"));
            }
        }
    }
}

pub fn idl_seeds() -> Vec<Vec<u8>> {
    [IDL, INCLUDED, include_str!("../../interop/simple.thrift")].map(Vec::from).into()
}

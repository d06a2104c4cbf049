//! IDL files, the JSON mapping, hostile bodies and `Meta`. `interop/test_thrift_codec.py` compares
//! the bytes with Apache Thrift's.

use std::path::Path;

use proptest::prelude::*;
use serde_json::{Value, json};
use tchannel_core::thrift::json::{to_json, to_thrift};
use tchannel_core::thrift::{Codec, Definition, Protocol, Schema};
use tchannel_core::{Call, ErrorCode, Scheme};

use crate::net::*;

const PROTOCOLS: [Protocol; 2] = [Protocol::Binary, Protocol::Compact];

fn kv() -> Schema {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/idl/kv.thrift");
    Schema::load(&path, &[], &|path| std::fs::read(path)).unwrap()
}

/// Loads the first of `files`, with `lib` as the include path.
fn load(files: &[(&str, &[u8])]) -> Result<Schema, String> {
    let read = |path: &Path| {
        let found = files.iter().find(|(name, _)| Path::new(name) == path);
        found.map(|(_, bytes)| bytes.to_vec()).ok_or(std::io::ErrorKind::NotFound.into())
    };
    Schema::load(files[0].0.as_ref(), &["lib".into()], &read).map_err(|error| error.to_string())
}

fn encode(
    schema: &Schema,
    protocol: Protocol,
    name: &str,
    value: &Value,
) -> Result<Vec<u8>, String> {
    let ty = schema.find_type(name).map_err(|error| error.to_string())?;
    to_thrift(Codec::new(schema, protocol), &ty, value.to_string().as_bytes())
        .map_err(|e| e.to_string())
}

fn decode(schema: &Schema, protocol: Protocol, name: &str, bytes: &[u8]) -> Result<Value, String> {
    let json = to_json(Codec::new(schema, protocol), &schema.find_type(name).unwrap(), bytes);
    json.map(|json| serde_json::from_str(&json).unwrap()).map_err(|error| error.to_string())
}

fn item() -> Value {
    json!({
        "flag": false, "tiny": -128, "small": 300, "medium": -70000, "large": i64::MIN, "real": 0.1,
        "text": "é\"\n", "blob": "AP8=", "id": "00112233-4455-6677-8899-aabbccddeeff", "color": "BLUE",
        "flags": [true, false], "tags": ["a"], "series": {"s": [i64::MAX]},
        "painted": [[{"x": 1, "y": 2}, 99]], "nested": [[[1], ["NaN", "-Infinity"]]],
        "shape": {"radius": 2.0}, "children": [{}, {"flag": true}],
    })
}

#[test]
fn every_type_goes_from_json_to_thrift_and_back() {
    let schema = kv();
    for protocol in PROTOCOLS {
        let bytes = encode(&schema, protocol, "Item", &item()).unwrap();
        assert_eq!(decode(&schema, protocol, "Item", &bytes), Ok(item()));
        // To a struct with no fields, all of them are unknown.
        assert_eq!(decode(&schema, protocol, "KeyValue::ping_args", &bytes), Ok(json!({})));
    }
}

#[test]
fn constants_and_defaults_are_resolved() {
    let schema = kv();
    let constant = |name: &str| match &schema.entry().definitions[name] {
        Definition::Constant(ty, value) => {
            to_json(Codec::new(&schema, Protocol::Binary), ty, &value.bytes).unwrap()
        }
        other => panic!("{other:?}"),
    };
    assert_eq!(constant("WARM"), r#"["RED","GREEN"]"#);
    assert_eq!(constant("NAMES"), r#"{"1":"one","-2":"t\"wo"}"#);

    let full = json!({"paths": ["a"], "origin": {"x": 0, "y": 16}, "enabled": true, "name": "n"});
    for protocol in PROTOCOLS {
        let written = encode(&schema, protocol, "Settings", &json!({"name": "n", "paths": null}));
        assert_eq!(written, encode(&schema, protocol, "Settings", &full));
        assert_eq!(decode(&schema, protocol, "KeyValue::get_args", &[0]), Ok(json!({"limit": 16})));
    }
}

#[test]
fn a_unions_defaults_are_ignored() {
    let text = b"struct S { 1: U u = C } union U { 1: i32 a, 2: i32 b = 5 } const U C = {'a': 1}";
    let schema = load(&[("a.thrift", text)]).unwrap();
    assert_eq!(decode(&schema, Protocol::Binary, "S", &[0]), Ok(json!({"u": {"a": 1}})));
}

#[test]
fn a_wrong_value_is_refused_with_its_path() {
    let schema = kv();
    for (value, message) in [
        (json!({"children": [{}, {"tiny": 128}]}), "Item.children[1].tiny: 128 does not fit an i8"),
        (json!({"series": {"s": [1.5]}}), "Item.series[\"s\"][0]: expected i64, not the float 1.5"),
        (json!({"painted": [[{"y": 1}, 1]]}), "Item.painted[key 0].x: the field is required"),
        (
            json!({"color": "PINK"}),
            "Item.color: Color has no member \"PINK\"; its members are: RED, GREEN, BLUE",
        ),
        (json!({"shape": {}}), "Item.shape: exactly one field must be set, not 0"),
        (
            json!({"shape": {"radios": 1}}),
            "Item.shape: there is no field \"radios\"; the fields are: point, radius",
        ),
        (json!({"text": 7}), "Item.text: expected string, not the integer 7"),
        (json!({"id": "0011"}), "Item.id: the string is no UUID"),
        (json!({"tags": "a"}), "Item.tags: expected an array, not a string"),
    ] {
        assert_eq!(encode(&schema, Protocol::Binary, "Item", &value).unwrap_err(), message);
    }
    let unknown = encode(&schema, Protocol::Binary, "KeyValue::git_args", &json!({})).unwrap_err();
    assert!(unknown.ends_with("the methods: ping, get, put, scan"), "{unknown}");
}

#[test]
fn hostile_bodies_are_refused() {
    let schema = kv();
    for protocol in PROTOCOLS {
        let bytes = encode(&schema, protocol, "Item", &item()).unwrap();
        assert!(
            (0..bytes.len()).all(|len| decode(&schema, protocol, "Item", &bytes[..len]).is_err())
        );
    }
    for (protocol, bytes, cause) in [
        (
            Protocol::Binary,
            b"\x0f\x01\x2c\x0c\x7f\xff\xff\xff\0".to_vec(),
            "Item.children: a count of 2147483647",
        ),
        (Protocol::Binary, b"\x0b\0\x07\xff\xff\xff\xff\0".to_vec(), "Item.text: a count of -1"),
        (
            Protocol::Binary,
            b"\x0b\0\x07\0\0\0\x01\xff\0".to_vec(),
            "Item.text: a string is not UTF-8",
        ),
        (
            Protocol::Binary,
            b"\x0f\0\x1e\x08\0\0\0\x01\0\0\0\0\0".to_vec(),
            "its items are I32 on the wire, not Bool",
        ),
        (
            Protocol::Binary,
            b"\x0f\x01\x2c\x0c\0\0\0\x01".repeat(100_000),
            "deeper than max_thrift_depth (64)",
        ),
        (Protocol::Binary, b"\x0c\0\x63".repeat(100_000), "deeper than max_thrift_depth (64)"),
        (Protocol::Binary, b"\x63\0\x01".to_vec(), "unknown wire type 99"),
        (Protocol::Binary, b"\0\0".to_vec(), "1 bytes follow its end"),
        (Protocol::Compact, b"\x19".repeat(100_000), "deeper than max_thrift_depth (64)"),
        (Protocol::Compact, b"\x78\xff\xff\xff\xff\x07".to_vec(), "a count of 2147483647"),
        (
            Protocol::Compact,
            b"\x34\xff\xff\x7f\0".to_vec(),
            "Item.small: a varint does not fit 16 bits",
        ),
    ] {
        let error = decode(&schema, protocol, "Item", &bytes).unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn an_idl_error_names_file_line_and_cause() {
    let doubling: String =
        (1..60).map(|n| format!("typedef map<T{0}, T{0}> T{n} ", n - 1)).collect();
    let defaults: String = (1..40)
        .map(|n| format!("struct S{n} {{ 1: S{0} a = {{}}, 2: S{0} b = {{}} }} ", n - 1))
        .collect();
    let strings: String =
        (1..18).rev().map(|n| format!("const list<string> C{n} = [C{0}, C{0}] ", n - 1)).collect();
    for (text, message) in [
        (
            "struct A {\n 1: Missing m\n}",
            "a.thrift:2: `Missing` is no type of this file or its includes",
        ),
        ("struct A {\n 1: i32 a\n 1: i32 b\n}", "a.thrift:3: `b` has the id 1, as `a` does"),
        ("struct A {\n 1 i32 a }", "a.thrift:2: expected `:`, not `i32`"),
        ("\nstruct A {\n 1: i32 a\n", "a.thrift:2: this `{` has no `}`"),
        ("enum A {}\nstruct A {}", "a.thrift:2: `A` is declared twice"),
        (
            "/* a\nb */ const i8 A = 300",
            "a.thrift:2: `A` has a wrong value: 300 does not fit an i8",
        ),
        ("const i32 A = B", "a.thrift:1: `B` is no constant, nor an enum's member"),
        ("typedef B A\ntypedef A B", "is defined by itself"),
        ("const i32 A = A", "is defined by itself"),
        ("service A extends A {}", "is defined by itself"),
        (&format!("typedef i8 T0 {doubling}"), "too large"),
        (&format!("struct S0 {{}} {defaults}"), "too large"),
        (&format!("const string C0 = '{}' {strings}", "a".repeat(4000)), "too large"),
        (&format!("const i8 A = {}", "[".repeat(100_000)), "nests deeper than 64"),
        (
            "struct S {}\nservice A { void f() throws (1: S s) }",
            "a.thrift:2: `s` is thrown, so it must be an exception",
        ),
        ("service A { oneway i32 f() }", "`f` is oneway"),
        ("\n/* open", "a.thrift:2: this comment never ends"),
        ("struct A { 1： i32 a }", "unexpected character '：' (U+FF1A)"),
        (
            "\ninclude 'b.thrift'",
            "a.thrift:2: cannot find \"b.thrift\"; tried b.thrift, lib/b.thrift",
        ),
        ("include 'a.thrift'", "includes itself"),
    ] {
        let error = load(&[("a.thrift", text.as_bytes())]).unwrap_err();
        assert!(error.contains(message), "{error}");
    }
    let in_include = load(&[("a.thrift", b"include 'b.thrift'"), ("lib/b.thrift", b"\nstruct {")]);
    assert_eq!(in_include.unwrap_err(), "lib/b.thrift:2: expected a name, not `{`");
}

#[test]
fn the_encoding_of_a_file_changes_nothing() {
    let text = "// é\r\nconst string A = 'é'\r\nstruct B { i32 a, i32 b }\r\n";
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
    let marked = format!("\u{feff}{text}");
    let gbk_and_latin1 = [b"/* \xb7\xfe\x81\x5c*/ # caf\xe9\n", text.as_bytes()].concat();
    for bytes in [
        marked.clone().into_bytes(),
        text.replace("\r\n", "\r").into_bytes(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(text, u16::to_le_bytes),
        gbk_and_latin1,
    ] {
        let schema = load(&[("a.thrift", &bytes)]).unwrap();
        assert!(
            matches!(&schema.entry().definitions["A"], Definition::Constant(_, a) if a.bytes.ends_with("é".as_bytes()))
        );
        assert_eq!(
            schema.structs[0].fields.iter().map(|field| field.id).collect::<Vec<_>>(),
            [-1, -2]
        );
    }
    assert!(
        load(&[("a.thrift", b"const string A = 'caf\xe9'")])
            .unwrap_err()
            .contains("a.thrift:1: this string is not UTF-8")
    );
}

#[test]
fn every_channel_answers_meta() {
    let (mut net, meta) = (Net::new(), Schema::meta());
    let call = |service: &str, method: &str, args: Value| {
        let body = encode(&meta, Protocol::Binary, &format!("Meta::{method}_args"), &args).unwrap();
        let (service, endpoint) = (service.into(), format!("Meta::{method}").into());
        Call { service, endpoint, scheme: Scheme::THRIFT, ..echo_call(SERVER, body) }
    };
    let ask = |net: &mut Net, service: &str, method: &str, args: Value| {
        let response = net.round_trip(call(service, method, args))?;
        assert_eq!(response.args.headers.into_bytes(), "\0\0");
        let result = decode(
            &meta,
            Protocol::Binary,
            &format!("Meta::{method}_result"),
            &response.args.body.into_bytes(),
        );
        Ok(result.unwrap()["success"].take())
    };
    let traffic = || json!({"hr": {"type": "TRAFFIC"}});

    assert_eq!(ask(&mut net, "tchannel", "health", json!({})), Ok(json!({"ok": true})));
    assert_eq!(
        ask(&mut net, "echo", "health", traffic()),
        Ok(json!({"ok": true, "state": "ACCEPTING"}))
    );
    assert_error(
        ask(&mut net, "other", "health", json!({})),
        ErrorCode::BadRequest,
        "unknown service",
    );
    assert_eq!(
        ask(&mut net, "echo", "versionInfo", json!({})).unwrap()["version"],
        tchannel_core::VERSION
    );
    assert_error(
        ask(&mut net, "echo", "thriftIDL", json!({})),
        ErrorCode::BadRequest,
        "offers no IDL",
    );
    net.nodes[SERVER].channel.publish(None, &kv());
    let offered = ask(&mut net, "echo", "thriftIDL", json!({})).unwrap();
    assert_eq!(offered["entryPoint"], "kv.thrift");
    assert_eq!(
        offered["idls"]["common/shared.thrift"],
        include_str!("../idl/common/shared.thrift")
    );

    let own =
        net.nodes[SERVER].channel.register(None, Some((Scheme::THRIFT, "Meta::health"))).unwrap();
    assert_eq!(net.hold(call("echo", "health", traffic())).1.handler, own);
    // This call leaves before the notice of the drain arrives.
    net.nodes[SERVER].channel.close(net.now, None);
    let draining = ask(&mut net, "echo", "health", traffic());
    assert_eq!(draining, Ok(json!({"ok": false, "message": "draining", "state": "STOPPING"})));
}

proptest! {
    #![proptest_config(crate::simulation::seeded(2000))]

    #[test]
    fn damage_never_panics(damage in prop::collection::vec((any::<prop::sample::Index>(), any::<u8>()), 1..4)) {
        let schema = kv();
        let damaged = |mut bytes: Vec<u8>| {
            damage.iter().for_each(|(at, byte)| *at.get_mut(&mut bytes) = *byte);
            bytes
        };
        for protocol in PROTOCOLS {
            let bytes = damaged(encode(&schema, protocol, "Item", &item()).unwrap());
            prop_assert!(decode(&schema, protocol, "Item", &bytes).map_or_else(|e| e.starts_with("Item"), |v| v.is_object()));
        }
        let [shared, entry] = [0, 1].map(|file| schema.files[file].text.clone().into_bytes());
        let loaded = load(&[("kv.thrift", &damaged(entry)), ("common/shared.thrift", &shared)]);
        prop_assert!(loaded.err().is_none_or(|error| error.starts_with("kv.thrift:")));
    }
}

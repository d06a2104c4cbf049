//! The messages of Hyperbahn, a router's own service, for both its clients and the router.

use std::net::{Ipv4Addr, SocketAddrV4};
use std::sync::LazyLock;

use bytes::Bytes;
use serde_json::{Value, json};

use crate::header_keys::ROUTING_DELEGATE;
use crate::thrift::{self, Codec, Protocol, Schema};
use crate::{Error, ErrorCode, TransportHeaders};

/// The service's name.
pub const SERVICE: &str = "hyperbahn";
/// Its JSON endpoint that adds the caller to services.
pub const ADVERTISE: &str = "ad";
/// Its JSON endpoint that removes the caller from services.
pub const UNADVERTISE: &str = "unad";
/// Its Thrift endpoint that lists the instances of a service.
pub const DISCOVER: &str = "Hyperbahn::discover";

const MAX_SERVICES: usize = 256;
const MAX_REQUEST: usize = 128 * 1024;

static IDL: LazyLock<Schema> = LazyLock::new(|| {
    let read = |_: &_| Ok(include_bytes!("hyperbahn.thrift").to_vec());
    Schema::load("hyperbahn.thrift".as_ref(), &[], &read).expect("hyperbahn.thrift is valid")
});

/// Whether a router called `name` answers a request to `service` itself.
#[inline]
pub(crate) fn is_for_router(name: &str, service: &[u8], transport: &TransportHeaders) -> bool {
    let target = transport.get(ROUTING_DELEGATE).map_or(service, str::as_bytes);
    reserved(name).iter().any(|reserved| reserved.as_bytes() == target)
}

/// Whether a router called `name` serves `service` itself.
#[inline]
pub fn is_reserved(name: &str, service: &str) -> bool {
    reserved(name).contains(&service)
}

fn reserved(router_name: &str) -> [&str; 3] {
    [SERVICE, "tchannel", router_name]
}

/// The body of `ad` and of `unad`.
pub(crate) fn write_advertisement<'a>(services: impl IntoIterator<Item = &'a str>) -> Bytes {
    let services = services.into_iter().map(|name| json!({"serviceName": name, "cost": 0}));
    json!({"services": Vec::from_iter(services)}).to_string().into()
}

/// The services in the body of an `ad` or an `unad`.
pub fn read_advertisement(body: &[u8]) -> Result<Vec<String>, Error> {
    let body: Value = serde_json::from_slice(bounded(body)?).map_err(invalid)?;
    let name = |service: &Value| service["serviceName"].as_str().map(String::from);
    let names = body["services"].as_array().and_then(|all| all.iter().map(name).collect());
    let names: Vec<_> =
        names.ok_or_else(|| invalid(r#"expected {"services": [{"serviceName": "..."}]}"#))?;
    if names.len() > MAX_SERVICES {
        return Err(invalid(format_args!("an advertisement has {MAX_SERVICES} services at most")));
    }
    names.iter().try_for_each(|name| check_service(name))?;
    Ok(names)
}

/// Refuses a name that cannot be advertised. It becomes a part of a key in etcd.
pub fn check_service(name: &str) -> Result<(), Error> {
    crate::call::check_name("a service name", name)?;
    match name.contains(|c: char| c == '/' || c.is_whitespace() || crate::text::is_control(c)) {
        true => Err(invalid(format_args!(
            "the service name {name:?} has a slash, a space or a control character"
        ))),
        false => Ok(()),
    }
}

pub(crate) fn write_query(service: &str) -> Result<Bytes, Error> {
    encode("Hyperbahn::discover_args", &json!({"query": {"serviceName": service}}))
}

/// The service that a call to `discover` asks about.
pub fn read_query(body: &[u8]) -> Result<String, Error> {
    let args = decode("Hyperbahn::discover_args", bounded(body)?)?;
    Ok(args["query"]["serviceName"].as_str().unwrap_or_default().into())
}

/// The answer to `discover`, and whether it is an application error.
pub fn write_found(service: &str, peers: &[SocketAddrV4]) -> Result<(Bytes, bool), Error> {
    let instance = |peer: &SocketAddrV4| json!({"ip": {"ipv4": peer.ip().to_bits().cast_signed()}, "port": peer.port()});
    let refusal = |message: String| json!({"message": message, "serviceName": service});
    let result = match check_service(service) {
        Err(why) => json!({"invalidName": refusal(why.to_string())}),
        Ok(()) if peers.is_empty() => json!({"noPeers": refusal(format!("{service} has no peer"))}),
        Ok(()) => json!({"success": {"peers": Vec::from_iter(peers.iter().map(instance))}}),
    };
    Ok((encode("Hyperbahn::discover_result", &result)?, result.get("success").is_none()))
}

/// The peers in the answer to `discover`, as a JSON array of `host:port`.
pub(crate) fn read_found(body: &[u8]) -> Result<Bytes, Error> {
    let result = decode("Hyperbahn::discover_result", body)
        .map_err(|why| ErrorCode::Unexpected.with(format_args!("bad answer to discover: {why}")))?;
    if let Some(message) = result["invalidName"]["message"].as_str() {
        return Err(invalid(message));
    }
    let peers = result["success"]["peers"].as_array().into_iter().flatten().filter_map(|peer| {
        let ip = Ipv4Addr::from_bits(peer["ip"]["ipv4"].as_i64()? as u32);
        Some(format!("{ip}:{}", peer["port"]))
    });
    Ok(Value::from_iter(peers).to_string().into())
}

fn encode(name: &str, value: &Value) -> Result<Bytes, Error> {
    let (codec, json) = (Codec::new(&IDL, Protocol::Binary), value.to_string());
    let ty = IDL.find_type(name).map_err(invalid)?;
    thrift::json::to_thrift(codec, &ty, json.as_bytes()).map(Bytes::from).map_err(invalid)
}

fn decode(name: &str, body: &[u8]) -> Result<Value, Error> {
    let (codec, ty) = (Codec::new(&IDL, Protocol::Binary), IDL.find_type(name).map_err(invalid)?);
    serde_json::from_str(&thrift::json::to_json(codec, &ty, body).map_err(invalid)?)
        .map_err(invalid)
}

fn bounded(body: &[u8]) -> Result<&[u8], Error> {
    match body.len() {
        0..=MAX_REQUEST => Ok(body),
        _ => Err(invalid(format_args!("a request to a router has {MAX_REQUEST} bytes at most"))),
    }
}

fn invalid(why: impl std::fmt::Display) -> Error {
    ErrorCode::BadRequest.with(why)
}

//! The JSON value with which Kitex's etcd registry stores an instance under
//! `PREFIX/SERVICE/ADDRESS`.

use serde_json::{Value, json};
use tchannel_core::Peer;

use crate::registry::Instance;

/// An instance speaks TChannel if this tag is `tchannel`, and TTHeader otherwise.
const PROTOCOL_TAG: &str = "protocol";
/// The tag with the name that an instance's certificate must have.
const TLS_NAME_TAG: &str = "tls_name";
const DEFAULT_WEIGHT: u32 = 10;

pub fn encode_instance(instance: &Instance) -> String {
    let tags = [(PROTOCOL_TAG, Some("tchannel")), (TLS_NAME_TAG, instance.tls_name.as_deref())];
    let tags = Value::from_iter(tags.into_iter().filter_map(|(key, value)| Some((key, value?))));
    let (address, weight) =
        (instance.address.to_string(), instance.weight.unwrap_or(DEFAULT_WEIGHT));
    json!({"network": "tcp", "address": address, "weight": weight, "tags": tags}).to_string()
}

pub fn decode_instance(value: &[u8]) -> Result<Instance, String> {
    let value: Value =
        serde_json::from_slice(value).map_err(|why| format!("it is not JSON: {why}"))?;
    if let Some(network) =
        value["network"].as_str().filter(|name| !name.is_empty() && !name.starts_with("tcp"))
    {
        return Err(format!("its network is {network:?}"));
    }
    let address = value["address"].as_str().ok_or("it has no address")?;
    let tls_name = value["tags"][TLS_NAME_TAG].as_str();
    // Both become part of a peer string, where these characters would inject options.
    if address.contains(['?', '/']) || tls_name.is_some_and(|name| name.contains('&')) {
        return Err("its address is not host:port".into());
    }
    let peer = tls_name.map_or(address.into(), |name| format!("{address}?tls={name}"));
    let weight = value["weight"].as_u64().map(|weight| weight.min(1_000_000) as u32);
    Ok(Instance {
        address: Peer::parse(&peer).map_err(|why| why.to_string())?.address,
        tchannel: value["tags"][PROTOCOL_TAG] == "tchannel",
        weight: weight.filter(|weight| ![0, DEFAULT_WEIGHT].contains(weight)),
        tls_name: tls_name.map(String::from),
    })
}

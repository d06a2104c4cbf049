//! The service `Fleet`, and the command that calls it.

use std::time::Duration;

use serde_json::{Value, json};
use tchannel_rs::thrift::Protocol::Binary;
use tchannel_rs::*;

use crate::{IDL, hang};

const ORIGIN: [(&str, &str); 4] =
    [("log-id", "L"), ("cluster", "C"), ("idc", "I"), ("acl-token", "A")];

/// The one field of a struct, if it is set.
fn field(name: &str, body: &[u8]) -> Result<String, Error> {
    let fields: Value = IDL.to_json(name, body, Binary)?.parse().unwrap();
    let first = fields.as_object().unwrap().values().next();
    Ok(first.and_then(Value::as_str).unwrap_or_default().into())
}

fn args(method: &str, text: &str) -> Result<Bytes, Error> {
    let field = if method == "Act" { "what" } else { "text" };
    IDL.to_thrift(&format!("Fleet::{method}_args"), json!({field: text}).to_string(), Binary)
}

async fn act(channel: Channel, request: ThriftRequest) -> Result<ThriftResponse, BoxError> {
    match &*field("Fleet::Act_args", &request.body)? {
        "refuse" => {
            let mut error = BusinessError::new(404, "gone");
            error.extra.insert("k".into(), "v".into());
            Err(error.into())
        }
        "throw" => Err("throw".into()),
        "hang" => hang().await,
        "origin" => {
            let origin = ORIGIN.map(|(key, _)| request.context.transport_header(key));
            let headers = ["near", "RPC_PERSIST_far"]
                .map(|key| str::from_utf8(request.headers.get(key)?).ok());
            let text =
                Vec::from_iter(origin.into_iter().chain(headers).map(Option::unwrap_or_default))
                    .join(",");
            Ok(Response::new(IDL.to_thrift(
                "Fleet::Act_result",
                json!({"success": text}).to_string(),
                Binary,
            )?))
        }
        peer => {
            let call = channel.thrift().call("peer", "Fleet", "Act", args("Act", "origin")?);
            Ok(Response::new(call.peer(peer).parent(&request.context).await?.body))
        }
    }
}

pub fn serve(channel: &Channel) -> Result<(), Error> {
    let own = channel.clone();
    channel.thrift().register("Fleet", "Act", move |request| act(own.clone(), request))?;
    channel.thrift().register("Fleet", "Notify", |request| async move {
        println!("event {}", field("Fleet::Notify_args", &request.body)?);
        Ok(Response::new("\0"))
    })
}

pub async fn run(
    channel: &Channel,
    peer: &str,
    method: &str,
    timeout: Duration,
    text: &str,
) -> Result<Response, Error> {
    let call = channel.thrift().call("peer", "Fleet", method, args(method, text)?);
    let call =
        ORIGIN.into_iter().fold(call, |call, (key, value)| call.transport_header(key, value));
    let call = call.header("near", "1").header("RPC_PERSIST_far", "2").oneway(method == "Notify");
    match call.peer(peer).timeout(timeout).await {
        Ok(response) => {
            Ok(Response::new(field(&format!("Fleet::{method}_result"), &response.body)?.into()))
        }
        Err(error) => {
            Err(error.business().map_or(error, |BusinessError { code, message, extra, .. }| {
                Error::application(Response::new(format!("{code} {message} {}", extra["k"])))
            }))
        }
    }
}

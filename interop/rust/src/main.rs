//! Our Rust front end as a peer. ../../README.md has the contract.

mod fleet;
mod streams;

use std::sync::LazyLock;
use std::time::Duration;

use serde_json::{Value, json};
use tchannel_rs::thrift::{Idl, Protocol::Binary};
use tchannel_rs::*;

static IDL: LazyLock<Idl> = LazyLock::new(|| Idl::load("simple.thrift").unwrap());

struct Hanging;

impl Drop for Hanging {
    fn drop(&mut self) {
        println!("event cancelled");
    }
}

async fn hang<T>() -> T {
    let _hanging = Hanging;
    println!("event hang");
    std::future::pending().await
}

fn serve(channel: &Channel) -> Result<(), Error> {
    channel.json().register("jecho", |request: JsonRequest<Value>| async {
        Ok(Response::new(request.body).with_headers(request.headers))
    })?;
    channel.json().register("jfail", |_: JsonRequest<Value>| async {
        let body = json!({"type": "error", "message": "boom"});
        Err::<JsonResponse<()>, _>(Error::json_application(Response::new(body)).into())
    })?;
    channel.thrift().register("SimpleService", "Call", |request| async move {
        let args = IDL.to_json("SimpleService::Call_args", &request.body, Binary)?;
        let result = IDL.to_thrift(
            "SimpleService::Call_result",
            args.replacen("arg", "success", 1),
            Binary,
        )?;
        Ok(Response::new(result).with_headers(request.headers))
    })?;
    channel.thrift().register("SimpleService", "Simple", |_| async {
        let result = IDL.to_thrift(
            "SimpleService::Simple_result",
            r#"{"simpleErr":{"message":"boom"}}"#,
            Binary,
        )?;
        Err::<ThriftResponse, _>(Error::application(Response::new(result)).into())
    })?;
    channel.thrift().publish(&IDL);
    for endpoint in ["echo", "fail", "busy", "throw", "hang"] {
        channel.raw().register(endpoint, move |request: Request| async move {
            let response = Response::new(request.body).with_headers(request.headers);
            match endpoint {
                "echo" => Ok(response),
                "fail" => Err(Error::application(response).into()),
                "busy" => Err(Error::new(ErrorKind::Busy, "try later").into()),
                "throw" => Err(String::from_utf8_lossy(&response.body).into()),
                _ => hang().await,
            }
        })?;
    }
    Ok(())
}

async fn close(channel: Channel, timeout: Option<Duration>) {
    match timeout {
        Some(timeout) => channel.close_within(timeout).await,
        None => channel.close().await,
    }
    println!("event closed");
}

async fn run(channel: &Channel, words: &[&str]) -> Result<Response, Error> {
    let millis = |word: &str| Duration::from_millis(word.parse().unwrap());
    let ["call", peer, scheme, service, endpoint, timeout, cancel_after, headers, body] = words
    else {
        return match words {
            ["ping", peer] => channel.ping(peer, millis("5000")).await.map(|_| Response::default()),
            ["fleet", peer, method, timeout, text] => {
                fleet::run(channel, peer, method, millis(timeout), text).await
            }
            ["close", timeout] => {
                let timeout = (*timeout != "-").then(|| millis(timeout));
                tokio::spawn(close(channel.clone(), timeout));
                Ok(Response::default())
            }
            _ => streams::run(channel, words).await,
        };
    };
    let [headers, body] = [headers, body].map(|word| hex::decode(&word[1..]).unwrap());
    let call = async {
        if *scheme == "raw" {
            let call = channel.raw().call(service, endpoint, body).headers(headers);
            return call.peer(peer).timeout(millis(timeout)).await;
        }
        let headers: Headers = serde_json::from_slice(&headers).unwrap();
        if *scheme == "thrift" {
            let args = IDL.to_thrift(&format!("SimpleService::{endpoint}_args"), body, Binary)?;
            let json =
                |body| IDL.to_json(&format!("SimpleService::{endpoint}_result"), body, Binary);
            let call = channel.thrift().call(service, "SimpleService", endpoint, args);
            let call = headers.into_iter().fold(call, |call, (key, value)| call.header(key, value));
            let text = |(key, value): (&String, &Bytes)| {
                (key.clone(), json!(String::from_utf8_lossy(value)))
            };
            return match &call.peer(peer).await {
                Ok(response) => Ok(Response::new(json(&response.body)?.into())
                    .with_headers(Value::from_iter(response.headers.iter().map(text)).to_string())),
                Err(error) => Err(match error.response() {
                    Some(thrown) => {
                        Error::application(Response::new(json(&thrown.body)?).with_headers("{}"))
                    }
                    None => error.clone(),
                }),
            };
        }
        let body: Value = serde_json::from_slice(&body).unwrap();
        let call = channel.json().call::<Value>(service, endpoint, &body).headers(headers);
        let response = call.peer(peer).timeout(millis(timeout)).await?;
        Ok(Response::new(response.body.to_string().into())
            .with_headers(json!(response.headers).to_string()))
    };
    match *cancel_after {
        "0" => call.await,
        after => tokio::time::timeout(millis(after), call)
            .await
            .unwrap_or_else(|_| Err(Error::new(ErrorKind::Cancelled, "cancelled"))),
    }
}

fn channel() -> Result<Channel, BoxError> {
    let (mut builder, options) =
        (Channel::builder("peer"), std::env::var("PEER_OPTIONS").unwrap_or_default());
    for (name, value) in options.split(' ').filter_map(|word| word.split_once('=')) {
        let (count, time) = (value.parse()?, Duration::from_millis(value.parse()?));
        builder = match name {
            "max_message_bytes" => builder.max_message_bytes(count),
            "max_connection_buffer_bytes" => builder.max_connection_buffer_bytes(count),
            "max_channel_buffer_bytes" => builder.max_channel_buffer_bytes(count),
            "max_unsent_bytes" => builder.max_unsent_bytes(count),
            "max_inbound_calls" => builder.max_inbound_calls(count),
            "max_concurrent_calls" => builder.max_concurrent_calls(count),
            "max_connections" => builder.max_connections(count),
            "first_byte_timeout" => builder.first_byte_timeout(time),
            "shutdown_delay" => builder.shutdown_delay(time),
            "handshake_timeout" => builder.handshake_timeout(time),
            "keepalive_interval" => builder.keepalive_interval(time),
            "keepalive_timeout" => builder.keepalive_timeout(time),
            _ => return Err(format!("unknown option {name}").into()),
        };
    }
    Ok(builder.build()?)
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    use ErrorKind::*;
    env_logger::builder().parse_filters("warn").init();
    let channel = channel()?;
    serve(&channel)?;
    streams::serve(&channel)?;
    fleet::serve(&channel)?;
    println!("listening on {}", channel.listen("").await?);
    let print = |word, r: &Response| {
        println!("{word} x{} x{}", hex::encode(&r.headers), hex::encode(&r.body))
    };
    for line in std::io::stdin().lines() {
        match run(&channel, &line?.split(' ').collect::<Vec<_>>()).await {
            Ok(response) => print("ok", &response),
            Err(error) => match error.response() {
                Some(response) => print("failed", response),
                None => {
                    let kinds =
                        [Timeout, Cancelled, Busy, Declined, Unexpected, BadRequest, Network];
                    let code = kinds
                        .iter()
                        .position(|kind| *kind == error.kind())
                        .map_or(255, |at| at + 1);
                    println!("error {code} {error}");
                }
            },
        }
    }
    channel.close_within(Duration::ZERO).await;
    Ok(())
}

//! Volo as a peer. ../../../README.md has the contract.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use metainfo::{Backward, Forward, METAINFO, MetaInfo};
use pilota::FastStr;
use pilota::thrift::{ApplicationException, ApplicationExceptionKind};
use serde_json::{Value, json};
use simple::simple::*;
use volo::net::incoming::DefaultIncoming;
use volo_thrift::server::{Router, Server};
use volo_thrift::{BizError, ClientError, MaybeException, ServerError};

include!(concat!(env!("OUT_DIR"), "/simple.rs"));

#[derive(Clone)]
struct Handlers;

fn throw<T>(message: impl Into<FastStr>) -> Result<T, ServerError> {
    Err(ApplicationException::new(ApplicationExceptionKind::INTERNAL_ERROR, message).into())
}

impl SimpleService for Handlers {
    async fn call(&self, data: Data) -> Result<Data, ServerError> {
        METAINFO.with(|info| {
            let mut info = info.borrow_mut();
            for (key, value) in info.get_all_upstreams().cloned().unwrap_or_default() {
                info.set_backward_transient(key, value);
            }
        });
        Ok(data)
    }

    async fn simple(
        &self,
    ) -> Result<MaybeException<(), SimpleServiceSimpleException>, ServerError> {
        let error = SimpleErr { message: Some("boom".into()) };
        Ok(MaybeException::Exception(SimpleServiceSimpleException::SimpleErr(error)))
    }

    async fn mirror(&self, _: Data) -> Result<Data, ServerError> {
        throw("Volo has no Thrift streams")
    }

    async fn sum(&self, _: Data) -> Result<Data, ServerError> {
        throw("Volo has no Thrift streams")
    }

    async fn count(&self, _: Data) -> Result<Data, ServerError> {
        throw("Volo has no Thrift streams")
    }
}

impl Fleet for Handlers {
    async fn act(&self, what: FastStr) -> Result<FastStr, ServerError> {
        match &*what {
            "refuse" => {
                let extra = [("k".into(), "v".into())].into_iter().collect();
                Err(BizError::with_extra(404, "gone".into(), extra).into())
            }
            "hang" => {
                println!("event hang");
                std::future::pending().await
            }
            "origin" => METAINFO.with(|info| {
                let values =
                    [info.borrow().get_upstream("near"), info.borrow().get_persistent("far")];
                Ok(values.map(Option::unwrap_or_default).join(",").into())
            }),
            _ => throw(what),
        }
    }

    async fn notify(&self, text: FastStr) -> Result<(), ServerError> {
        println!("event {text}");
        Ok(())
    }
}

fn line(word: &str, headers: impl AsRef<[u8]>, body: impl AsRef<[u8]>) -> String {
    format!("{word} x{} x{}", hex::encode(headers), hex::encode(body))
}

async fn run(words: &[&str], multiplex: bool) -> Result<String, ClientError> {
    let peer: SocketAddr = words[1].parse().unwrap();
    if let ["fleet", _, method, timeout, text] = *words {
        let timeout = Some(Duration::from_millis(timeout.parse().unwrap()));
        let client = FleetClientBuilder::new("peer").address(peer).rpc_timeout(timeout);
        let client = client.multiplex(multiplex).build();
        METAINFO.with(|info| info.borrow_mut().set_transient("near", "1"));
        METAINFO.with(|info| info.borrow_mut().set_persistent("far", "2"));
        return match method {
            "Act" => Ok(line("ok", "", client.act(FastStr::new(text)).await?.as_str())),
            _ => client.notify(FastStr::new(text)).await.map(|()| line("ok", "", "")),
        };
    }
    let client = SimpleServiceClientBuilder::new("peer").address(peer).multiplex(multiplex).build();
    let [headers, args] = [7, 8]
        .map(|at| serde_json::from_slice::<Value>(&hex::decode(&words[at][1..]).unwrap()).unwrap());
    let text = |value: &Value| FastStr::new(value.as_str().unwrap());
    for (key, value) in headers.as_object().unwrap() {
        METAINFO.with(|info| info.borrow_mut().set_transient(key.clone(), text(value)));
    }
    if words[4] == "Simple" {
        let MaybeException::Exception(SimpleServiceSimpleException::SimpleErr(error)) =
            client.simple().await?
        else {
            return Ok(line("ok", "{}", "{}"));
        };
        return Ok(line(
            "failed",
            "{}",
            json!({"simpleErr": {"message": error.message.as_deref()}}).to_string(),
        ));
    }
    let arg = &args["arg"];
    let data = Data {
        b1: arg["b1"] == true,
        s2: text(&arg["s2"]),
        i3: arg["i3"].as_i64().unwrap() as i32,
    };
    let Data { b1, s2, i3 } = client.call(data).await?;
    let backward = METAINFO
        .with(|info| info.borrow().get_all_backward_downstreams().cloned())
        .unwrap_or_default();
    let backward =
        BTreeMap::from_iter(backward.iter().map(|(key, value)| (key.as_str(), value.as_str())));
    Ok(line(
        "ok",
        json!(backward).to_string(),
        json!({"success": {"b1": b1, "s2": *s2, "i3": i3}}).to_string(),
    ))
}

#[tokio::main]
async fn main() {
    let multiplex = std::env::args().nth(1).as_deref() == Some("multiplex");
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    println!("listening on {}", listener.local_addr().unwrap());
    let router = Router::new().with_default_service(SimpleServiceServer::from_handler(Handlers));
    let server = Server::with_router(router.add_service(FleetServer::from_handler(Handlers)));
    tokio::spawn(server.multiplex(multiplex).run(DefaultIncoming::from(listener)));
    for command in std::io::stdin().lines().map(Result::unwrap) {
        let words = Vec::from_iter(command.split(' '));
        match METAINFO.scope(RefCell::new(MetaInfo::new()), run(&words, multiplex)).await {
            Ok(result) => println!("{result}"),
            Err(ClientError::Biz(BizError { status_code, status_message, extra })) => {
                println!(
                    "{}",
                    line(
                        "failed",
                        "",
                        format!("{status_code} {status_message} {}", extra.unwrap()["k"])
                    )
                );
            }
            Err(ClientError::Application(error)) => {
                println!("error {} {error}", error.kind().as_i32())
            }
            Err(error) => println!("error 0 {error}"),
        }
    }
}

//! The admin port: an HTTP server for Prometheus metrics, a health check and the route table.

use std::convert::Infallible;
use std::fmt::Write;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::Full;
use hyper::body::Incoming;
use hyper::header::{CONTENT_TYPE, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::TokioIo;
use serde_json::{Value, json};
use tchannel_core::stats::escape_label;
use tchannel_core::{Address, Name, PeerState};
use tchannel_rs::{BoxError, Channel, internal};
use tokio::net::TcpListener;
use tokio::task::JoinSet;

use crate::table::SharedTable;

const MAX_CONNECTIONS: usize = 64;
/// The lifetime of a connection, which serves a single request.
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(10);
const PROMETHEUS_TEXT: &str = "text/plain; version=0.0.4; charset=utf-8";

/// Starts the server in `tasks`, and returns the bound address.
pub async fn start(
    address: &str,
    channel: Channel,
    table: SharedTable,
    tasks: &mut JoinSet<()>,
) -> Result<String, BoxError> {
    let address = Address::to_listen_on(address).map_err(|why| why.to_string())?;
    let listener = TcpListener::bind((address.host.as_str(), address.port)).await;
    let listener = listener.map_err(|why| format!("cannot listen on {address}: {why}"))?;
    let bound = Address::from(listener.local_addr()?).to_string();
    tasks.spawn(async move {
        let mut connections = JoinSet::new();
        loop {
            if connections.len() >= MAX_CONNECTIONS {
                connections.join_next().await;
            }
            let Ok((socket, _)) = listener.accept().await else {
                tokio::time::sleep(tchannel_core::driver::ACCEPT_BACKOFF).await;
                continue;
            };
            let (channel, table) = (channel.clone(), table.clone());
            let service =
                service_fn(move |request| handle_request(request, channel.clone(), table.clone()));
            let connection = http1::Builder::new()
                .keep_alive(false)
                .serve_connection(TokioIo::new(socket), service);
            connections.spawn(tokio::time::timeout(CONNECTION_TIMEOUT, connection));
        }
    });
    Ok(bound)
}

async fn handle_request(
    request: Request<Incoming>,
    channel: Channel,
    table: SharedTable,
) -> Result<Response<Full<Bytes>>, Infallible> {
    let draining = table.lock().draining;
    let (status, content_type, body) = match request.uri().path() {
        _ if !matches!(*request.method(), Method::GET | Method::HEAD) => {
            (StatusCode::METHOD_NOT_ALLOWED, PROMETHEUS_TEXT, "use GET\n".into())
        }
        "/health" if draining => {
            (StatusCode::SERVICE_UNAVAILABLE, PROMETHEUS_TEXT, "draining\n".into())
        }
        "/health" => (StatusCode::OK, PROMETHEUS_TEXT, "ok\n".into()),
        "/metrics" => (StatusCode::OK, PROMETHEUS_TEXT, metrics(&channel, &table).await),
        "/routes" => (StatusCode::OK, "application/json", routes(&channel).await),
        _ => (
            StatusCode::NOT_FOUND,
            PROMETHEUS_TEXT,
            "there are /health, /metrics and /routes\n".into(),
        ),
    };
    let mut response = Response::new(Full::from(body));
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    Ok(response)
}

fn services(engine: &tchannel_core::Channel) -> impl Iterator<Item = (Name, Vec<PeerState>)> {
    engine.services().into_iter().map(|service| (service.clone(), engine.peers_of(&service)))
}

async fn routes(channel: &Channel) -> String {
    let all = internal::with_engine(channel, |engine, _| Vec::from_iter(services(engine))).await;
    let describe = |state: &PeerState| json!({"peer": state.peer.as_str(), "calls": state.calls, "set_aside": state.set_aside});
    let rows = all
        .iter()
        .flatten()
        .map(|(service, peers)| (service.as_str(), Value::from_iter(peers.iter().map(describe))));
    format!("{:#}\n", Value::from_iter(rows))
}

async fn metrics(channel: &Channel, table: &SharedTable) -> String {
    let read = |engine: &mut tchannel_core::Channel, _| {
        (engine.load(), Vec::from_iter(services(engine).take(engine.config().max_metric_series)))
    };
    let (load, services) = internal::with_engine(channel, read).await.unwrap_or_default();
    let mut text = channel.metrics().await;
    let mut gauge = |name: &str, help: &str, values: Vec<(String, usize)>| {
        _ = writeln!(
            text,
            "# HELP tchannel_router_{name} {help}\n# TYPE tchannel_router_{name} gauge"
        );
        values.iter().for_each(|(labels, value)| {
            _ = writeln!(text, "tchannel_router_{name}{labels} {value}")
        });
    };
    let (unlabelled, table) = (|value| vec![(String::new(), value)], table.lock());
    gauge("connections", "Connections in any state.", unlabelled(load.connections));
    gauge("calls_in_flight", "Calls that wait for their answers.", unlabelled(load.requests));
    gauge(
        "config_ok",
        "Whether the file was good when it was last read.",
        unlabelled(table.config_is_valid.into()),
    );
    gauge(
        "etcd_up",
        "Whether etcd is being watched.",
        table.etcd_is_up.map(usize::from).map(unlabelled).unwrap_or_default(),
    );
    let counts = services.iter().flat_map(|(service, peers)| {
        [("good", false), ("set_aside", true)].map(|(state, aside)| {
            let labels = format!(r#"{{service="{}",state="{state}"}}"#, escape_label(service));
            (labels, peers.iter().filter(|peer| peer.set_aside == aside).count())
        })
    });
    gauge("peers", "The peers of a service.", counts.collect());
    text
}

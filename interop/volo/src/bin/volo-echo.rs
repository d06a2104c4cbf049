//! Volo in the benchmark. ../../../../bench/measuring.py has the contract.

#[path = "../../../../bench/rust/src/load.rs"]
mod load;

use std::net::SocketAddr;
use std::time::Duration;

use echo::echo::{Echo, EchoClientBuilder, EchoServer};
use pilota::Bytes;
use volo::net::incoming::DefaultIncoming;
use volo_thrift::ServerError;

include!(concat!(env!("OUT_DIR"), "/echo.rs"));

struct Handler;

impl Echo for Handler {
    async fn echo(&self, data: Bytes) -> Result<Bytes, ServerError> {
        Ok(data)
    }
}

#[tokio::main]
async fn main() {
    let multiplex = std::env::var("MODE").unwrap().ends_with("multiplex");
    let Some(peer) = std::env::args().nth(2) else {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        println!("listening on {}", listener.local_addr().unwrap());
        return EchoServer::new(Handler)
            .multiplex(multiplex)
            .run(DefaultIncoming::from(listener))
            .await
            .unwrap();
    };
    let client = EchoClientBuilder::new("echo").address(peer.parse::<SocketAddr>().unwrap());
    let client = client.rpc_timeout(Some(Duration::from_secs(30))).multiplex(multiplex).build();
    load::run(move |body: Bytes| {
        let client = client.clone();
        async move { client.echo(body).await.unwrap() }
    })
    .await;
}

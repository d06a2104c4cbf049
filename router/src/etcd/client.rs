//! One connection to a member of an etcd cluster: its address, TLS, timeouts and keepalive.

use std::sync::Arc;
use std::time::Duration;

use hyper::header::{HeaderName, HeaderValue};
use hyper::{HeaderMap, Uri};
use prost::Message;
use tchannel_grpc::{self as grpc, Keepalive, ResponseStream, framing};
use tchannel_rs::BoxError;
use tchannel_tls::Files;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;

/// The time limit for connecting, for one call and for the answer to a ping.
const TIMEOUT: Duration = Duration::from_secs(5);
/// etcd closes a connection whose pings are less than five seconds apart.
const PING_INTERVAL: Duration = Duration::from_secs(10);
const MAX_MESSAGE_LEN: usize = 256 << 20;

/// The address of one etcd server.
pub struct Member {
    pub url: String,
    host: String,
    port: u16,
    tls: Option<TlsConnector>,
}

impl Member {
    pub fn parse(url: &str, files: &Files) -> Result<Self, BoxError> {
        let (scheme, authority) =
            url.trim().trim_end_matches('/').split_once("://").unwrap_or(("http", url.trim()));
        // The error omits the URL, which may contain a password.
        let invalid =
            || "--etcd takes http://HOST:PORT or https://HOST:PORT, without a user or a path";
        let uri: Uri = authority
            .parse()
            .ok()
            .filter(|_| !authority.contains(['@', '/']))
            .ok_or_else(invalid)?;
        let tls = match scheme {
            "http" => None,
            "https" => {
                let mut config = files.client().map_err(|why| format!("etcd_tls: {why}"))?;
                config.alpn_protocols = vec!["h2".into()];
                Some(Arc::new(config).into())
            }
            _ => return Err(invalid().into()),
        };
        let host = uri.host().ok_or_else(invalid)?;
        let port = uri.port_u16().or((host == authority).then_some(2379)).ok_or_else(invalid)?;
        Ok(Self {
            url: format!("{scheme}://{host}:{port}"),
            host: host.trim_matches(['[', ']']).into(),
            port,
            tls,
        })
    }

    pub async fn connect(&self) -> Result<Client, BoxError> {
        let connect = async {
            let socket = TcpStream::connect((self.host.as_str(), self.port)).await?;
            socket.set_nodelay(true)?;
            match &self.tls {
                None => self.handshake(socket).await,
                Some(tls) => {
                    self.handshake(tls.connect(self.host.clone().try_into()?, socket).await?).await
                }
            }
        };
        timeout(TIMEOUT, connect).await.map_err(|_| "no connection in time")?
    }

    async fn handshake(
        &self,
        socket: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    ) -> Result<Client, BoxError> {
        // With this header, a member that has lost its leader fails the watch instead of going
        // silent.
        let require_leader =
            (HeaderName::from_static("hasleader"), HeaderValue::from_static("true"));
        let settings = grpc::Settings {
            base_url: self.url.clone(),
            metadata: HeaderMap::from_iter([require_leader]),
            max_message_len: MAX_MESSAGE_LEN,
            keepalive: Some(Keepalive { interval: PING_INTERVAL, timeout: TIMEOUT }),
        };
        Ok(Client(grpc::Client::handshake(socket, settings).await?))
    }
}

pub struct Client(grpc::Client);

impl Client {
    /// Calls `method`, such as `KV/Put`, and returns the first message of the response.
    pub async fn call<R: Message + Default>(
        &self,
        method: &str,
        request: impl Message,
    ) -> Result<R, BoxError> {
        let call = async { next_message(&mut self.call_streaming(method, request).await?).await };
        timeout(TIMEOUT, call).await.map_err(|_| format!("no answer to {method} in time"))?
    }

    /// Calls a method whose response is a stream. There is no time limit.
    pub async fn call_streaming(
        &self,
        method: &str,
        request: impl Message,
    ) -> Result<ResponseStream, grpc::Error> {
        self.0.call_streaming(&format!("/etcdserverpb.{method}"), framing::encode([request])?).await
    }
}

/// Waits for the next message. The end of the stream is an error.
pub async fn next_message<R: Message + Default>(
    stream: &mut ResponseStream,
) -> Result<R, BoxError> {
    Ok(stream.message().await?.ok_or("the answer ended")?)
}

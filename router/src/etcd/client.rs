//! One gRPC connection to a member of etcd.

use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, BufMut, Bytes, BytesMut};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::client::conn::http2;
use hyper::{HeaderMap, Request, Uri};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use prost::Message;
use tchannel_rs::BoxError;
use tchannel_tls::Files;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::task::JoinSet;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;

const TIMEOUT: Duration = Duration::from_secs(5);
/// etcd hangs up on pings that are less than five seconds apart.
const PING_INTERVAL: Duration = Duration::from_secs(10);
const MAX_ANSWER: usize = 256 << 20;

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
        // The URL is not repeated, as it may hold a password.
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
                None => self.open(socket).await,
                Some(tls) => {
                    self.open(tls.connect(self.host.clone().try_into()?, socket).await?).await
                }
            }
        };
        timeout(TIMEOUT, connect).await.map_err(|_| "no connection in time")?
    }

    async fn open(
        &self,
        stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    ) -> Result<Client, BoxError> {
        let mut builder = http2::Builder::new(TokioExecutor::new());
        builder
            .timer(TokioTimer::new())
            .keep_alive_interval(PING_INTERVAL)
            .keep_alive_timeout(TIMEOUT);
        let ((sender, connection), mut task) =
            (builder.handshake(TokioIo::new(stream)).await?, JoinSet::new());
        task.spawn(connection);
        Ok(Client { url: self.url.clone(), sender, _task: task })
    }
}

pub struct Client {
    url: String,
    sender: http2::SendRequest<Full<Bytes>>,
    _task: JoinSet<hyper::Result<()>>,
}

/// The messages that a method answers with.
pub struct Answers {
    body: Incoming,
    buffer: BytesMut,
}

impl Client {
    /// Calls `method`, such as `KV/Put`, and returns its first answer.
    pub async fn call<A: Message + Default>(
        &self,
        method: &str,
        request: impl Message,
    ) -> Result<A, BoxError> {
        let call = async { self.open(method, request).await?.next().await };
        timeout(TIMEOUT, call).await.map_err(|_| format!("no answer to {method} in time"))?
    }

    pub async fn open(&self, method: &str, request: impl Message) -> Result<Answers, BoxError> {
        let mut body = vec![0];
        body.put_u32(request.encoded_len().try_into()?);
        request.encode(&mut body)?;
        let request = Request::post(format!("{}/etcdserverpb.{method}", self.url))
            .header("content-type", "application/grpc")
            .header("te", "trailers")
            // A member that is cut off from the others must say so, and not fall silent.
            .header("hasleader", "true");
        let (head, body) =
            self.sender.clone().send_request(request.body(body.into())?).await?.into_parts();
        check_status(&head.headers)?;
        Ok(Answers { body, buffer: BytesMut::new() })
    }
}

impl Answers {
    pub async fn next<A: Message + Default>(&mut self) -> Result<A, BoxError> {
        loop {
            let len = self.buffer.get(1..5).map_or(0, |mut len| len.get_u32() as usize);
            if len > MAX_ANSWER {
                return Err(format!("an answer has {len} bytes").into());
            } else if self.buffer.len() >= 5 + len {
                return Ok(A::decode(self.buffer.split_to(5 + len).split_off(5))?);
            }
            match self.body.frame().await.ok_or("the answer ended")??.into_data() {
                Ok(data) => self.buffer.put(data),
                Err(frame) => frame.trailers_ref().map_or(Ok(()), check_status)?,
            }
        }
    }
}

fn check_status(headers: &HeaderMap) -> Result<(), BoxError> {
    let text = |name| headers.get(name).map(|value| String::from_utf8_lossy(value.as_bytes()));
    match text("grpc-status").filter(|status| status != "0") {
        Some(status) => {
            Err(format!("gRPC status {status}: {}", text("grpc-message").unwrap_or_default())
                .into())
        }
        None => Ok(()),
    }
}

//! One connection to a collector: gRPC over HTTP/2, or JSON over HTTP/1.1.

use std::fmt;
use std::net::{IpAddr, ToSocketAddrs};
use std::sync::Arc;

use bytes::{Buf, BufMut, Bytes};
use http_body_util::{BodyExt, Full, Limited};
use hyper::client::conn::{http1, http2};
use hyper::header::{CONTENT_TYPE, HOST, HeaderValue, TE};
use hyper::{HeaderMap, Request, Uri};
use hyper_util::rt::{TokioExecutor, TokioIo};
use prost::Message;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tchannel_core::Error;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::task::AbortHandle;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::pki_types::ServerName;

use crate::options::invalid;
use crate::{Fault, Options, Protocol};

const MAX_ANSWER: usize = 4 << 20;

/// A collector's address, and how to talk to it.
#[derive(Clone)]
pub struct Target {
    pub url: String,
    authority: String,
    /// What comes before a path in a request.
    prefix: String,
    host: String,
    port: u16,
    pub grpc: bool,
    tls: Option<TlsConnector>,
    token: Option<HeaderValue>,
}

impl Target {
    pub fn all(options: &Options) -> Result<Vec<Self>, Error> {
        let addresses =
            options.collector.split(',').map(str::trim).filter(|address| !address.is_empty());
        let parse = |address| {
            Self::parse(address, options)
                .map_err(|why| invalid(format_args!("the collector {address:?}: {why}")))
        };
        addresses.map(parse).collect()
    }

    fn parse(address: &str, options: &Options) -> Result<Self, Fault> {
        let (scheme, rest) = address.split_once("://").unwrap_or((options.scheme, address));
        let (grpc, secure, default_port) = match scheme {
            "grpc" => (true, false, 11800),
            "grpcs" => (true, true, 11800),
            "http" => (false, false, 80),
            "https" => (false, true, 443),
            _ => {
                return Err(
                    "expected host:port, perhaps after grpcs://, http:// or https://".into()
                );
            }
        };
        if options.protocol == Protocol::V2 && !grpc {
            return Err("the protocol v2 is spoken over gRPC only".into());
        }
        let uri: Uri = format!("http{}://{rest}", if secure { "s" } else { "" }).parse()?;
        let (host, authority) = uri
            .host()
            .zip(uri.authority())
            .filter(|(host, _)| !host.is_empty())
            .ok_or("it has no host")?;
        let port = uri
            .port_u16()
            .or((authority.as_str() == host).then_some(default_port))
            .ok_or("expected host:port")?;
        let token = Some(&options.authentication).filter(|token| !token.is_empty());
        Ok(Self {
            url: format!("{scheme}://{rest}"),
            authority: authority.to_string(),
            prefix: if grpc { uri.to_string() } else { uri.path().into() }
                .trim_end_matches('/')
                .into(),
            host: host.trim_matches(['[', ']']).into(),
            port,
            grpc,
            tls: secure.then(|| connector(options, grpc)).transpose()?,
            token: token
                .map(|token| token.parse())
                .transpose()
                .map_err(|_| "the token has a character that no header may hold")?,
        })
    }

    pub async fn connect(&self) -> Result<Client, Fault> {
        // This thread has nothing else to do meanwhile, and tokio would start another.
        let addresses = Vec::from_iter((&*self.host, self.port).to_socket_addrs()?);
        let socket = TcpStream::connect(&addresses[..]).await?;
        socket.set_nodelay(true)?;
        let local = socket.local_addr()?.ip();
        match &self.tls {
            None => self.open(socket, local).await,
            Some(tls) => {
                self.open(
                    tls.connect(ServerName::try_from(self.host.clone())?, socket).await?,
                    local,
                )
                .await
            }
        }
    }

    async fn open(
        &self,
        stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
        local: IpAddr,
    ) -> Result<Client, Fault> {
        let (sender, task) = if self.grpc {
            let (sender, connection) =
                http2::handshake(TokioExecutor::new(), TokioIo::new(stream)).await?;
            (Sender::Grpc(sender), tokio::spawn(connection))
        } else {
            let (sender, connection) = http1::handshake(TokioIo::new(stream)).await?;
            (Sender::Json(sender), tokio::spawn(connection))
        };
        Ok(Client { target: self.clone(), sender, task: task.abort_handle(), local })
    }
}

fn connector(options: &Options, grpc: bool) -> Result<TlsConnector, Fault> {
    let ca = Some(options.ca_file.clone()).filter(|file| !file.as_os_str().is_empty());
    let mut config = tchannel_tls::Files { ca, ..Default::default() }.client()?;
    config.alpn_protocols = vec![if grpc { "h2" } else { "http/1.1" }.into()];
    Ok(Arc::new(config).into())
}

/// Each gRPC frame in `bytes`, with its five bytes of prefix.
pub fn frames(mut bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let len = bytes.get(1..5)?.get_u32();
        bytes.split_off(..5 + len as usize)
    })
}

enum Sender {
    Grpc(http2::SendRequest<Full<Bytes>>),
    Json(http1::SendRequest<Full<Bytes>>),
}

pub struct Client {
    target: Target,
    sender: Sender,
    task: AbortHandle,
    /// This end's address.
    pub local: IpAddr,
}

impl Drop for Client {
    fn drop(&mut self) {
        self.task.abort();
    }
}

/// A gRPC call's status, other than OK.
#[derive(Debug)]
pub struct Status {
    code: String,
    path: String,
    message: String,
}

impl Status {
    pub fn is_unimplemented(&self) -> bool {
        self.code == "12"
    }
}

impl std::error::Error for Status {}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let hint = match &*self.code {
            "7" | "16" => "; check the option authentication",
            "12" => "; check the option protocol",
            _ => "",
        };
        write!(f, "{} gave gRPC status {} {:?}{hint}", self.path, self.code, self.message)
    }
}

impl Client {
    pub fn is_grpc(&self) -> bool {
        self.target.grpc
    }

    pub fn is_closed(&self) -> bool {
        match &self.sender {
            Sender::Grpc(sender) => sender.is_closed(),
            Sender::Json(sender) => sender.is_closed(),
        }
    }

    /// Calls a gRPC method with one message, or with a stream of them.
    pub async fn grpc<A: Message + Default>(
        &mut self,
        path: &str,
        messages: impl IntoIterator<Item = impl Message>,
    ) -> Result<A, Fault> {
        let mut body = Vec::new();
        for message in messages {
            let start = body.len();
            body.put_bytes(0, 5);
            message.encode_raw(&mut body);
            let len = u32::try_from(body.len() - start - 5)?;
            body[start + 1..start + 5].copy_from_slice(&len.to_be_bytes());
        }
        self.grpc_frames(path, body.into()).await
    }

    /// The same, with the messages in their frames.
    pub async fn grpc_frames<A: Message + Default>(
        &mut self,
        path: &str,
        body: Bytes,
    ) -> Result<A, Fault> {
        let (headers, mut answer) = self.post(path, "application/grpc", body).await?;
        let text = |name| {
            headers.get(name).map_or("".into(), |value| String::from_utf8_lossy(value.as_bytes()))
        };
        if text("grpc-status") != "0" {
            return Err(Box::new(Status {
                code: text("grpc-status").into(),
                path: path.into(),
                message: text("grpc-message").into(),
            }));
        }
        answer.advance(answer.len().min(5));
        Ok(A::decode(answer)?)
    }

    /// Posts JSON. An empty answer is the default.
    pub async fn json<A: DeserializeOwned + Default>(
        &mut self,
        path: &str,
        request: &impl Serialize,
    ) -> Result<A, Fault> {
        match self
            .post(path, "application/json", serde_json::to_vec(request)?.into())
            .await?
            .1
            .trim_ascii()
        {
            [] => Ok(A::default()),
            answer => Ok(serde_json::from_slice(answer)
                .map_err(|why| format!("the answer to {path} is not a collector's: {why}"))?),
        }
    }

    /// Returns the headers with any trailers, and the body.
    async fn post(
        &mut self,
        path: &str,
        content_type: &str,
        body: Bytes,
    ) -> Result<(HeaderMap, Bytes), Fault> {
        // An HTTP/1.1 server may close the connection after any answer.
        if let Sender::Json(sender) = &mut self.sender
            && sender.ready().await.is_err()
        {
            *self = self.target.connect().await?;
        }
        let Target { authority, prefix, token, grpc, .. } = &self.target;
        let request = Request::post(format!("{prefix}{path}")).header(CONTENT_TYPE, content_type);
        let request =
            if *grpc { request.header(TE, "trailers") } else { request.header(HOST, authority) };
        let request =
            token.iter().fold(request, |request, token| request.header("authentication", token));
        let request = request.body(Full::new(body))?;
        let response = match &mut self.sender {
            Sender::Grpc(sender) => sender.send_request(request).await,
            Sender::Json(sender) => sender.send_request(request).await,
        };
        let hint = if *grpc { "; a collector's HTTP port needs http://" } else { "" };
        let (mut head, body) = response.map_err(|why| format!("{why}{hint}"))?.into_parts();
        if !head.status.is_success() {
            return Err(format!("{path} gave HTTP status {}", head.status).into());
        }
        let body = Limited::new(body, MAX_ANSWER).collect().await?;
        head.headers.extend(body.trailers().cloned().unwrap_or_default());
        Ok((head.headers, body.to_bytes()))
    }
}

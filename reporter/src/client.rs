//! One connection to a collector: gRPC over HTTP/2, or JSON over HTTP/1.1.

use std::fmt;
use std::net::{IpAddr, ToSocketAddrs};
use std::sync::Arc;

use bytes::Bytes;
use http_body_util::{BodyExt, Full, Limited};
use hyper::client::conn::http1;
use hyper::header::{CONTENT_TYPE, HOST, HeaderName, HeaderValue};
use hyper::{HeaderMap, Request, Uri};
use hyper_util::rt::TokioIo;
use prost::Message;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tchannel_core::Error;
use tchannel_grpc::{self as grpc, framing};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::task::AbortHandle;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::pki_types::ServerName;

use crate::options::invalid_option;
use crate::{BoxError, Options, Protocol};

const MAX_RESPONSE_LEN: usize = 4 << 20;

/// One collector's address, transport and credentials.
#[derive(Clone)]
pub struct Target {
    pub url: String,
    authority: String,
    /// What precedes a request's path: the whole base URL for gRPC, and only its path for HTTP/1.1.
    prefix: String,
    host: String,
    port: u16,
    pub grpc: bool,
    tls: Option<TlsConnector>,
    token: Option<HeaderValue>,
}

impl Target {
    /// Parses the comma-separated addresses of the option `collector`.
    pub fn parse_all(options: &Options) -> Result<Vec<Self>, Error> {
        let addresses =
            options.collector.split(',').map(str::trim).filter(|address| !address.is_empty());
        let parse = |address| {
            Self::parse(address, options)
                .map_err(|why| invalid_option(format_args!("the collector {address:?}: {why}")))
        };
        addresses.map(parse).collect()
    }

    fn parse(address: &str, options: &Options) -> Result<Self, BoxError> {
        let (scheme, rest) = address.split_once("://").unwrap_or((options.default_scheme, address));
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
            tls: secure.then(|| tls_connector(options, grpc)).transpose()?,
            token: token
                .map(|token| token.parse())
                .transpose()
                .map_err(|_| "the token has a character that no header may hold")?,
        })
    }

    pub async fn connect(&self) -> Result<Client, BoxError> {
        // The lookup blocks this thread, which has nothing else to do. tokio's own lookup would
        // start a second thread, which the fork gate does not cover.
        let addresses = Vec::from_iter((&*self.host, self.port).to_socket_addrs()?);
        let socket = TcpStream::connect(&addresses[..]).await?;
        socket.set_nodelay(true)?;
        let local_ip = socket.local_addr()?.ip();
        let transport = match &self.tls {
            None => self.handshake(socket).await?,
            Some(tls) => {
                let name = ServerName::try_from(self.host.clone())?;
                self.handshake(tls.connect(name, socket).await?).await?
            }
        };
        Ok(Client { target: self.clone(), transport, local_ip })
    }

    async fn handshake(
        &self,
        socket: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    ) -> hyper::Result<Transport> {
        if self.grpc {
            let settings = grpc::Settings {
                base_url: self.prefix.clone(),
                metadata: self.authentication(),
                max_message_len: MAX_RESPONSE_LEN,
                keepalive: None,
            };
            return grpc::Client::handshake(socket, settings).await.map(Transport::Grpc);
        }
        let (sender, connection) = http1::handshake(TokioIo::new(socket)).await?;
        let connection_task = tokio::spawn(connection).abort_handle();
        Ok(Transport::Http(HttpConnection { sender, connection_task }))
    }

    /// The header that carries the token, if there is a token.
    fn authentication(&self) -> HeaderMap {
        let name = HeaderName::from_static("authentication");
        self.token.clone().map(|token| (name, token)).into_iter().collect()
    }
}

fn tls_connector(options: &Options, grpc: bool) -> Result<TlsConnector, BoxError> {
    let ca = Some(options.ca_file.clone()).filter(|file| !file.as_os_str().is_empty());
    let mut config = tchannel_tls::Files { ca, ..Default::default() }.client()?;
    config.alpn_protocols = vec![if grpc { "h2" } else { "http/1.1" }.into()];
    Ok(Arc::new(config).into())
}

/// An open connection to a collector.
pub struct Client {
    target: Target,
    transport: Transport,
    /// The socket's local address, which is reported as the instance's.
    pub local_ip: IpAddr,
}

enum Transport {
    Grpc(grpc::Client),
    Http(HttpConnection),
}

struct HttpConnection {
    sender: http1::SendRequest<Full<Bytes>>,
    connection_task: AbortHandle,
}

impl Drop for HttpConnection {
    fn drop(&mut self) {
        self.connection_task.abort();
    }
}

/// A failed gRPC call. Its message names the option that is most likely wrong.
#[derive(Debug)]
pub struct GrpcError {
    path: String,
    cause: grpc::Error,
}

impl GrpcError {
    pub fn is_unimplemented(&self) -> bool {
        matches!(&self.cause, grpc::Error::Status(status) if status.is_unimplemented())
    }
}

impl std::error::Error for GrpcError {}

impl fmt::Display for GrpcError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { path, cause } = self;
        match cause {
            grpc::Error::Status(status) => {
                let hint = if status.is_access_denied() {
                    "; check the option authentication"
                } else if status.is_unimplemented() {
                    "; check the option protocol"
                } else {
                    ""
                };
                write!(f, "{path} gave gRPC status {} {:?}{hint}", status.code, status.message)
            }
            grpc::Error::Http(status) => write!(f, "{path} gave HTTP status {status}"),
            grpc::Error::NoResponse(why) => {
                write!(f, "{why}; a collector's HTTP port needs http://")
            }
            other => write!(f, "{path}: {other}"),
        }
    }
}

impl Client {
    pub fn is_grpc(&self) -> bool {
        self.target.grpc
    }

    pub fn is_closed(&self) -> bool {
        match &self.transport {
            Transport::Grpc(client) => client.is_closed(),
            Transport::Http(connection) => connection.sender.is_closed(),
        }
    }

    /// Calls a gRPC method with one message, or with a stream of messages.
    pub async fn grpc<A: Message + Default>(
        &mut self,
        path: &str,
        messages: impl IntoIterator<Item = impl Message>,
    ) -> Result<A, BoxError> {
        self.grpc_frames(path, framing::encode(messages)?).await
    }

    /// Like [`Self::grpc`], for messages that are already framed.
    pub async fn grpc_frames<A: Message + Default>(
        &mut self,
        path: &str,
        body: Bytes,
    ) -> Result<A, BoxError> {
        let Transport::Grpc(client) = &self.transport else {
            return Err(format!("{path} needs a gRPC connection").into());
        };
        client.call(path, body).await.map_err(|cause| GrpcError { path: path.into(), cause }.into())
    }

    /// Posts JSON. An empty response gives the default value.
    pub async fn json<A: DeserializeOwned + Default>(
        &mut self,
        path: &str,
        request: &impl Serialize,
    ) -> Result<A, BoxError> {
        match self.post(path, serde_json::to_vec(request)?.into()).await?.trim_ascii() {
            [] => Ok(A::default()),
            answer => Ok(serde_json::from_slice(answer)
                .map_err(|why| format!("the answer to {path} is not a collector's: {why}"))?),
        }
    }

    /// Returns the response's body.
    async fn post(&mut self, path: &str, json: Bytes) -> Result<Bytes, BoxError> {
        // An HTTP/1.1 server may close the connection after any response.
        if let Transport::Http(connection) = &mut self.transport
            && connection.sender.ready().await.is_err()
        {
            *self = self.target.connect().await?;
        }
        let Transport::Http(connection) = &mut self.transport else {
            return Err(format!("{path} needs an HTTP/1.1 connection").into());
        };
        let mut request = Request::post(format!("{}{path}", self.target.prefix))
            .header(CONTENT_TYPE, "application/json")
            .header(HOST, &self.target.authority)
            .body(Full::new(json))?;
        request.headers_mut().extend(self.target.authentication());
        let (head, body) = connection.sender.send_request(request).await?.into_parts();
        if !head.status.is_success() {
            return Err(format!("{path} gave HTTP status {}", head.status).into());
        }
        Ok(Limited::new(body, MAX_RESPONSE_LEN).collect().await?.to_bytes())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failed_grpc_call_names_the_option_to_check() {
        let status = |code: &str| {
            grpc::Error::Status(grpc::Status { code: code.into(), message: "no".into() })
        };
        for (cause, expected) in [
            (status("7"), r#"/a/b gave gRPC status 7 "no"; check the option authentication"#),
            (status("16"), r#"/a/b gave gRPC status 16 "no"; check the option authentication"#),
            (status("12"), r#"/a/b gave gRPC status 12 "no"; check the option protocol"#),
            (status("14"), r#"/a/b gave gRPC status 14 "no""#),
            (
                grpc::Error::Http(hyper::StatusCode::NOT_FOUND),
                "/a/b gave HTTP status 404 Not Found",
            ),
            (grpc::Error::MissingStatus, "/a/b: the answer ended without a gRPC status"),
        ] {
            assert_eq!(GrpcError { path: "/a/b".into(), cause }.to_string(), expected);
        }
    }
}

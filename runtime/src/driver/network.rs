//! The tasks that dial, accept and look up for the driver.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tchannel_core::{Address, ConnectionId, Lookup, LookupId};
use tokio::net::{TcpListener, TcpStream, lookup_host};
use tokio::sync::OnceCell;
use tokio::task::spawn_blocking;
use tokio_rustls::rustls::pki_types::ServerName;
use tokio_rustls::{TlsAcceptor, TlsConnector};

use super::socket::Stream;
use super::{Command, Commands};
use crate::Tls;

/// Accepting fails mostly for want of descriptors, which trying again at once does not cure.
const ACCEPT_BACKOFF: Duration = Duration::from_millis(200);

/// How a channel makes its connections.
#[derive(Clone)]
pub(crate) struct Network {
    /// Without settings, the first peer that asks for TLS makes the default ones.
    connector: Arc<OnceCell<TlsConnector>>,
    acceptor: Option<TlsAcceptor>,
    handshake_timeout: Duration,
}

impl Network {
    pub fn new(builder: &crate::Builder) -> Result<Self, tchannel_core::Error> {
        let connector = builder.client_tls.as_ref().map(Tls::connector).transpose()?;
        Ok(Self {
            connector: Arc::new(OnceCell::new_with(connector)),
            acceptor: builder.server_tls.as_ref().map(Tls::acceptor).transpose()?,
            handshake_timeout: builder.config.handshake_timeout,
        })
    }

    /// A name is resolved on tokio's blocking pool, and each of its addresses is tried.
    pub(super) async fn dial(
        self,
        id: ConnectionId,
        address: Address,
        server_name: Option<String>,
        commands: Commands,
    ) {
        let dialed = async {
            let socket = TcpStream::connect((address.host.as_str(), address.port)).await?;
            // Writes are batched already.
            socket.set_nodelay(true)?;
            let Some(name) = server_name else { return Ok(Stream::Plain(socket)) };
            let default = || async {
                spawn_blocking(|| Tls::new().connector()).await?.map_err(io::Error::other)
            };
            let connector = self.connector.get_or_try_init(default).await?;
            let secured =
                connector.connect(ServerName::try_from(name).map_err(io::Error::other)?, socket);
            Ok(Stream::Tls(Box::new(secured.await?.into())))
        };
        commands.send(Command::Dialed(id, dialed.await));
    }

    pub(super) async fn accept(self, listener: TcpListener, commands: Commands) {
        while !commands.is_closed() {
            match listener.accept().await {
                Ok((socket, remote)) => self.greet(socket, remote, &commands),
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    commands.send(Command::Accepted(Err(error)));
                    tokio::time::sleep(ACCEPT_BACKOFF).await;
                }
            }
        }
    }

    fn greet(&self, socket: TcpStream, remote: SocketAddr, commands: &Commands) {
        // If this fails the socket is dead, and reading will say so.
        _ = socket.set_nodelay(true);
        let Some(acceptor) = &self.acceptor else {
            return commands.send(Command::Accepted(Ok((Stream::Plain(socket), remote))));
        };
        let (commands, handshake) = (
            commands.clone(),
            tokio::time::timeout(self.handshake_timeout, acceptor.accept(socket)),
        );
        tokio::spawn(async move {
            let accepted = match handshake.await {
                Ok(Ok(stream)) => Ok((Stream::Tls(Box::new(stream.into())), remote)),
                // A health check that only connects.
                Ok(Err(why)) if why.kind() == io::ErrorKind::UnexpectedEof => return,
                Ok(Err(why)) => Err(format!("TLS with {remote} failed: {why}")),
                Err(_) => Err(format!("no TLS handshake with {remote} within handshake_timeout")),
            };
            commands.send(Command::Accepted(accepted.map_err(io::Error::other)));
        });
    }
}

pub(super) async fn look_up(id: LookupId, lookup: Lookup, commands: Commands) {
    let answer = match lookup {
        Lookup::File(path) => {
            spawn_blocking(|| std::fs::read(path)).await.unwrap_or_else(|why| Err(why.into()))
        }
        Lookup::Host(host) => lookup_host((host, 0))
            .await
            .map(|found| found.flat_map(|at| format!("{}\n", at.ip()).into_bytes()).collect()),
    };
    let answer = answer.map_err(|why| why.to_string());
    commands.run(move |engine, now| {
        engine.handle_lookup(now, id, answer.as_deref().map_err(String::as_str))
    });
}

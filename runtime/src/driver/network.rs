//! The tasks that dial and accept for the driver.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tchannel_core::driver::accept_backoff;
use tchannel_core::{Address, ConnectionId};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::OnceCell;
use tokio::task::spawn_blocking;
use tokio_rustls::rustls::pki_types::ServerName;
use tokio_rustls::{TlsAcceptor, TlsConnector};

use super::socket::Stream;
use super::{Command, Commands, resolve};
use crate::Tls;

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

    /// Tries each address of the host in turn, and reports to the driver.
    pub(super) async fn dial(
        self,
        id: ConnectionId,
        address: Address,
        server_name: Option<String>,
        commands: Commands,
    ) {
        let dialed = async {
            let candidates = resolve(&address.host, address.port).await?;
            let socket = TcpStream::connect(&candidates[..]).await?;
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
                Err(error) => {
                    if let Some(pause) = accept_backoff(error.kind()) {
                        commands.send(Command::Accepted(Err(error)));
                        tokio::time::sleep(pause).await;
                    }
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

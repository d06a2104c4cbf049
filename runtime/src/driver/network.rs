//! Binding, accepting and dialing, with TLS. Accepting and dialing run on tasks of their own, which
//! hand each connected socket to the driver.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use socket2::SockRef;
use tchannel_core::driver::{TcpKeepalive, accept_backoff};
use tchannel_core::{Address, ConnectionId};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::OnceCell;
use tokio::task::spawn_blocking;
use tokio_rustls::rustls::pki_types::ServerName;
use tokio_rustls::{TlsAcceptor, TlsConnector};

use super::resolver::resolve;
use super::socket::Transport;
use super::{Command, CommandSender};
use crate::Tls;

/// The listen backlog: connections that the kernel holds until they are accepted.
const BACKLOG: u32 = 4096;

/// A channel's settings for making connections.
#[derive(Clone)]
pub(crate) struct Network {
    /// Without `client_tls`, the first peer that needs TLS fills this with the default settings.
    connector: Arc<OnceCell<TlsConnector>>,
    acceptor: Option<TlsAcceptor>,
    handshake_timeout: Duration,
    keepalive: Option<TcpKeepalive>,
}

impl Network {
    pub fn new(builder: &crate::Builder) -> Result<Self, tchannel_core::Error> {
        let connector = builder.client_tls.as_ref().map(Tls::connector).transpose()?;
        Ok(Self {
            connector: Arc::new(OnceCell::new_with(connector)),
            acceptor: builder.server_tls.as_ref().map(Tls::acceptor).transpose()?,
            handshake_timeout: builder.config.handshake_timeout,
            keepalive: TcpKeepalive::of(&builder.config),
        })
    }

    fn configure(&self, socket: &TcpStream) -> io::Result<()> {
        // The driver batches its writes, so Nagle's algorithm would only delay them.
        socket.set_nodelay(true)?;
        let Some(TcpKeepalive { idle, interval, probes }) = self.keepalive else { return Ok(()) };
        let keepalive = socket2::TcpKeepalive::new().with_time(idle).with_interval(interval);
        SockRef::from(socket).set_tcp_keepalive(&keepalive.with_retries(probes))
    }

    /// Tries each address of the host in turn, and reports to the driver.
    pub(super) async fn dial(
        self,
        id: ConnectionId,
        address: Address,
        server_name: Option<String>,
        commands: CommandSender,
    ) {
        let dialed = async {
            let candidates = resolve(&address.host, address.port).await?;
            let socket = TcpStream::connect(&candidates[..]).await?;
            self.configure(&socket)?;
            let Some(name) = server_name else { return Ok(Transport::Plain(socket)) };
            let default = || async {
                spawn_blocking(|| Tls::new().connector()).await?.map_err(io::Error::other)
            };
            let connector = self.connector.get_or_try_init(default).await?;
            let tls =
                connector.connect(ServerName::try_from(name).map_err(io::Error::other)?, socket);
            Ok(Transport::Tls(Box::new(tls.await?.into())))
        };
        commands.send(Command::Dialed(id, dialed.await));
    }

    pub(super) async fn accept(self, listener: TcpListener, commands: CommandSender) {
        while !commands.is_closed() {
            match listener.accept().await {
                Ok((socket, remote)) => self.finish_accept(socket, remote, &commands),
                Err(error) => {
                    if let Some(pause) = accept_backoff(error.kind()) {
                        commands.send(Command::Accepted(Err(error)));
                        tokio::time::sleep(pause).await;
                    }
                }
            }
        }
    }

    /// Hands an accepted socket to the driver, after any TLS handshake.
    fn finish_accept(&self, socket: TcpStream, remote: SocketAddr, commands: &CommandSender) {
        // This fails only on a dead socket, which the first read reports.
        _ = self.configure(&socket);
        let Some(acceptor) = &self.acceptor else {
            return commands.send(Command::Accepted(Ok((Transport::Plain(socket), remote))));
        };
        let (commands, handshake) = (
            commands.clone(),
            tokio::time::timeout(self.handshake_timeout, acceptor.accept(socket)),
        );
        tokio::spawn(async move {
            let accepted = match handshake.await {
                Ok(Ok(transport)) => Ok((Transport::Tls(Box::new(transport.into())), remote)),
                // A health check that connects and hangs up is not worth a warning.
                Ok(Err(why)) if why.kind() == io::ErrorKind::UnexpectedEof => return,
                Ok(Err(why)) => Err(format!("TLS with {remote} failed: {why}")),
                Err(_) => Err(format!("no TLS handshake with {remote} within handshake_timeout")),
            };
            commands.send(Command::Accepted(accepted.map_err(io::Error::other)));
        });
    }
}

/// Binds the first of the host's addresses that can be bound. IPv4 goes first, because npm and PyPI
/// `tchannel` dial nothing else.
pub(crate) async fn bind(address: &Address) -> io::Result<(TcpListener, SocketAddr)> {
    let mut candidates = resolve(&address.host, address.port).await?;
    candidates.sort_by_key(SocketAddr::is_ipv6);
    let bind_to = |candidate: SocketAddr| {
        let socket = if candidate.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(candidate)?;
        let bound = socket.local_addr()?;
        Ok((socket.listen(BACKLOG)?, bound))
    };
    let first = candidates.first().ok_or(io::ErrorKind::AddrNotAvailable)?;
    bind_to(*first).or_else(|error: io::Error| match error.kind() {
        io::ErrorKind::AddrInUse => Err(error),
        _ => candidates[1..].iter().find_map(|other| bind_to(*other).ok()).ok_or(error),
    })
}

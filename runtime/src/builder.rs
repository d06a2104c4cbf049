//! A channel's options.

use std::sync::Arc;
use std::time::Duration;

use tchannel_core::Config;

use crate::{Channel, Checksum, Error};

/// Sets the options of a [`Channel`].
#[derive(Clone, Debug)]
#[must_use]
pub struct Builder(pub(crate) Config);

macro_rules! setters {
    ($($(#[$doc:meta])* $name:ident: $type:ty;)*) => {$(
        $(#[$doc])*
        pub fn $name(mut self, value: $type) -> Self {
            self.0.$name = value.into();
            self
        }
    )*};
}

impl Builder {
    /// Where calls that name no peer go. Each goes to the one with the fewest calls in flight.
    pub fn peers(mut self, peers: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        self.0.peers = peers.into_iter().map(|peer| peer.as_ref().into()).collect();
        self
    }

    setters! {
        /// Tells peers which process this is. Default: the program's name and process id.
        process_name: &str;
        /// Tells TTHeader peers which cluster calls come from. Default: `default`.
        cluster: &str;
        /// Tells them which data centre. Default: none.
        idc: &str;
        /// The checksum of outbound calls. Default: CRC-32C.
        checksum: Checksum;
        /// Headers plus body of one message, in either direction. Default: 64 MiB.
        max_message_bytes: usize;
        /// Bytes of messages that are still arriving on one connection. Default: 128 MiB.
        max_connection_buffer_bytes: usize;
        /// Bytes of messages that are still arriving on all connections. Default: 1 GiB.
        max_channel_buffer_bytes: usize;
        /// Inbound calls in flight on one connection. Default: 10,000.
        max_inbound_calls: usize;
        /// Bytes that may queue on a connection before their senders wait. Default: 4 MiB.
        max_unsent_bytes: usize;
        /// Streamed bytes that may wait for their readers on one connection. Default: 1 MiB.
        max_unread_bytes: usize;
        /// Connections to one peer that carry a call each. Default: 256.
        max_pool_connections: usize;
        /// For a call with neither a timeout nor a parent. Default: 30 s.
        call_timeout: Duration;
        /// For dialing and the handshake together. Default: 5 s.
        handshake_timeout: Duration;
        /// Silence after which a peer is pinged; zero turns keepalive off. Default: 30 s.
        keepalive_interval: Duration;
        /// Further silence after which the peer counts as dead. Default: 30 s.
        keepalive_timeout: Duration;
        /// How long closing waits for running calls. Default: 30 s.
        drain_timeout: Duration;
        /// How long a stream's reader may hold up a connection that other calls use. Default: 30 s.
        stall_timeout: Duration;
        /// How long a pooled connection is kept without a call. Default: 60 s.
        pool_idle_timeout: Duration;
    }

    /// Starts the channel on the current tokio runtime, which needs I/O and time enabled. It logs
    /// through the `log` crate, with the target `tchannel`.
    pub fn build(self) -> Result<Channel, Error> {
        Channel::start(
            self.0,
            Arc::new(|level, line| log::log!(target: "tchannel", level, "{line}")),
        )
    }
}

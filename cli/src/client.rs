//! Whom a command calls, and how.

use std::path::PathBuf;
use std::time::Duration;

use tchannel_core::Address;
use tchannel_rs::{BoxError, Bytes, Channel, Error, Response};

use crate::input;

#[derive(clap::Args)]
#[command(next_help_heading = "Peers and routing")]
#[group(id = "routing")]
pub struct Options {
    /// A peer to call; give it again for more
    #[arg(short, long, value_name = "HOST:PORT", value_parser = Address::of_peer, required_unless_present = "peerlist")]
    peer: Vec<Address>,
    /// A file with a JSON array of HOST:PORT
    #[arg(short = 'P', long, value_name = "FILE", short_alias = 'H', aliases = ["hostlist", "peer-list"])]
    peerlist: Option<PathBuf>,
    /// How long to wait for each call: milliseconds, or a time such as 1.5s
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = crate::time::parse)]
    timeout: Duration,
    /// The shard key
    #[arg(long, value_name = "KEY", visible_alias = "shard-key", alias = "shardKey")]
    sk: Option<String>,
    /// The routing delegate
    #[arg(long, value_name = "SERVICE", visible_alias = "routing-delegate")]
    rd: Option<String>,
    /// The name to call under
    #[arg(long, value_name = "NAME", default_value = "tchannel-cli")]
    caller: String,
}

/// A call whose arguments are encoded.
#[derive(Clone)]
pub struct Encoded {
    pub scheme: &'static str,
    pub endpoint: String,
    pub headers: Bytes,
    pub body: Bytes,
}

/// Calls one service.
pub struct Client {
    channel: Channel,
    service: String,
    routing: Vec<(&'static str, String)>,
}

impl Client {
    pub fn new(options: Options, service: &str) -> Result<Self, BoxError> {
        let mut peers: Vec<String> = options.peer.iter().map(Address::to_string).collect();
        if let Some(path) = &options.peerlist {
            let listed: Vec<String> = serde_json::from_str(&input::text(path)?).map_err(|why| {
                format!("{}: expected a JSON array of \"HOST:PORT\": {why}", path.display())
            })?;
            peers.extend(listed.iter().map(|peer| peer.trim().to_owned()));
        }
        if peers.is_empty() {
            return Err("the peer list is empty".into());
        }
        let channel =
            Channel::builder(&options.caller).peers(peers).call_timeout(options.timeout).build();
        let routing = [("sk", options.sk), ("rd", options.rd)];
        let routing = routing.into_iter().filter_map(|(key, value)| Some((key, value?))).collect();
        Ok(Self {
            channel: channel.map_err(|why| why.to_string())?,
            service: service.into(),
            routing,
        })
    }

    pub fn service(&self) -> &str {
        &self.service
    }

    pub async fn send(&self, call: &Encoded) -> Result<Response, Error> {
        let Encoded { scheme, endpoint, headers, body } = call;
        let call = self
            .channel
            .scheme(scheme)
            .call(&self.service, endpoint, body.clone())
            .headers(headers.clone());
        self.routing.iter().fold(call, |call, (key, value)| call.transport_header(key, value)).await
    }
}

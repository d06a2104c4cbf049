//! Whom a command calls, and how.

use std::path::PathBuf;
use std::time::Duration;

use tchannel_core::Peer;
use tchannel_rs::{BoxError, Bytes, Channel, Error, Response};

use crate::input;

#[derive(clap::Args)]
#[command(next_help_heading = "Peers and routing")]
#[group(id = "routing")]
pub struct Options {
    /// A peer to call, perhaps as ttheader://HOST:PORT; give it again for more
    #[arg(short, long, value_name = "HOST:PORT", value_parser = Peer::parse, required_unless_present = "peerlist")]
    peer: Vec<Peer>,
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
    /// A transport header, such as TTHeader's log-id, cluster, idc or acl-token
    #[arg(short = 'T', long = "transport-header", value_name = "KEY=VALUE", value_parser = pair)]
    transport: Vec<(String, String)>,
    /// The name to call under
    #[arg(long, value_name = "NAME", default_value = "tchannel-cli")]
    caller: String,
}

fn pair(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=').map(|(key, value)| (key.into(), value.into())).ok_or("expected KEY=VALUE")
}

/// A call whose arguments are encoded.
#[derive(Clone, Default)]
pub struct Encoded {
    pub scheme: &'static str,
    pub endpoint: String,
    pub headers: Bytes,
    pub body: Bytes,
    pub oneway: bool,
}

/// Calls one service.
pub struct Client {
    channel: Channel,
    service: String,
    routing: Vec<(String, String)>,
}

impl Client {
    pub fn new(options: Options, service: &str) -> Result<Self, BoxError> {
        let mut peers: Vec<String> = options.peer.iter().map(Peer::to_string).collect();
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
        let routing = routing.into_iter().filter_map(|(key, value)| Some((key.into(), value?)));
        let routing = routing.chain(options.transport).collect();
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
        let Encoded { scheme, endpoint, headers, body, oneway } = call;
        let call = self
            .channel
            .scheme(scheme)
            .call(&self.service, endpoint, body.clone())
            .headers(headers.clone())
            .oneway(*oneway);
        self.routing.iter().fold(call, |call, (key, value)| call.transport_header(key, value)).await
    }
}

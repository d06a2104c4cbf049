//! What the channel knows about the services that it calls: where their peers are, which of those
//! are healthy, and how much load may be added to them. Nothing here makes a call or knows a
//! connection; the client asks, and acts on the answer.

mod advertise;
mod balancer;
mod circuit;
mod discovery;
mod retry_budget;

use std::time::Instant;

pub use self::advertise::Advertiser;
pub use self::balancer::{PeerFilter, Probe, Verdict};
pub use self::circuit::{CircuitPermit, Circuits};
pub use self::discovery::Discovery;
use super::context::{Context, LostConnection};

#[derive(Debug)]
pub struct Services {
    pub discovery: Discovery,
    pub circuits: Circuits,
    pub advertiser: Advertiser,
}

impl Services {
    pub fn new(seed: u64) -> Self {
        Self {
            discovery: Discovery::new(seed),
            circuits: Circuits::new(seed),
            advertiser: Advertiser::default(),
        }
    }

    pub fn on_connection_lost(&mut self, cx: &mut Context, now: Instant, lost: &LostConnection) {
        if lost.peer_is_down {
            self.discovery.eject_everywhere(cx, now, &lost.peer);
        }
        if lost.was_open {
            self.advertiser.on_connection_lost(cx, now, &lost.peer);
        }
    }
}

//! A channel's call counters and latency, read from its engine.

use tchannel_core::stats::{EndpointStats, Stats};

use crate::Channel;

impl Channel {
    /// Counters and latency for each service and endpoint that has had a call.
    pub async fn stats(&self) -> Vec<EndpointStats> {
        self.stats_snapshot().await.iter().flat_map(Stats::endpoints).collect()
    }

    /// The counters of [`Self::stats`] in Prometheus's text format.
    pub async fn metrics(&self) -> String {
        self.stats_snapshot().await.iter().map(Stats::to_prometheus).collect()
    }

    /// The engine's counters, or the final ones if the driver has ended.
    pub(crate) async fn stats_snapshot(&self) -> Option<Stats> {
        let live = self.commands().ask(|engine, _| engine.stats().clone()).await;
        live.or_else(|| self.last_stats())
    }
}

//! A channel's peers, its routers and its counters.

use tchannel_core::stats::{EndpointStats, Stats};
use tchannel_core::{ErrorCode, Name, check_peers, check_route};

use crate::{Channel, Error, ResponseFuture};

fn names(peers: impl IntoIterator<Item = impl AsRef<str>>) -> Vec<Name> {
    peers.into_iter().map(|peer| peer.as_ref().into()).collect()
}

impl Channel {
    /// Replaces the peers of `service`; with `None`, those of every service that has none of its own.
    /// An entry is a peer, `file://PATH` or `dns+PEER`.
    pub fn set_peers(
        &self,
        service: Option<&str>,
        peers: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<(), Error> {
        let (service, peers) = (service.map(Name::from), names(peers));
        check_route(service.as_deref(), None).and_then(|()| check_peers(&peers))?;
        self.commands()
            .run(move |engine, now| _ = engine.set_peers(now, service.as_deref(), &peers));
        Ok(())
    }

    /// Has routers send this listener the calls to `service`, by default the channel's own, until it
    /// closes. It goes on trying after an error.
    ///
    /// `routers` become the channel's peers if it has none; without any, its peers are the routers.
    pub async fn advertise(
        &self,
        service: Option<&str>,
        routers: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<(), Error> {
        let (service, routers) = (service.map(Name::from), names(routers));
        let start = move |engine: &mut tchannel_core::Channel, now| {
            engine.advertise(now, service.as_deref(), &routers, None)
        };
        ResponseFuture::of_engine(self, start).await.map(drop)
    }

    /// Undoes [`Self::advertise`]. Closing does so too.
    pub async fn unadvertise(&self, service: Option<&str>) -> Result<(), Error> {
        let service = service.map(Name::from);
        ResponseFuture::of_engine(self, move |engine, now| {
            engine.unadvertise(now, service.as_deref(), None)
        })
        .await
        .map(drop)
    }

    /// Asks a router for the `host:port` of each TChannel peer of `service`.
    pub async fn discover(&self, service: &str) -> Result<Vec<String>, Error> {
        let service = Name::from(service);
        let found = ResponseFuture::of_engine(self, move |engine, now| {
            engine.discover(now, &service, None)
        })
        .await?;
        Ok(serde_json::from_slice(&found.body).map_err(|why| ErrorCode::Unexpected.with(why))?)
    }

    /// Counters and latency for each service and endpoint that has had a call.
    pub async fn stats(&self) -> Vec<EndpointStats> {
        self.counters().await.iter().flat_map(Stats::endpoints).collect()
    }

    /// The same in Prometheus's text format.
    pub async fn metrics(&self) -> String {
        self.counters().await.iter().map(Stats::to_prometheus).collect()
    }

    pub(crate) async fn counters(&self) -> Option<Stats> {
        let live = self.commands().ask(|engine, _| engine.stats().clone()).await;
        live.or_else(|| self.last_stats())
    }
}

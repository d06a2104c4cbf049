//! SkyWalking's protocols v1 and v2 (SkyWalking 5 to 7), and the cache of ids that they need.
//!
//! In these protocols the collector assigns a numeric id to each service, instance, endpoint and
//! address. A segment carries the id in place of the name once the id is known.

mod register;
pub mod segment;

use std::collections::{BTreeSet, HashMap};

use serde::de::IgnoredAny;
use tchannel_core::trace::Kind;

use self::register::Registrar;
use self::segment::UpstreamSegment;
use crate::client::Client;
use crate::sink::Agent;
use crate::v3::SegmentObject;
use crate::{BoxError, Protocol};

/// The size of each [`NameCache`]. Further names are always sent as text.
const MAX_CACHED_NAMES: usize = 10_000;
const MAX_NAMES_PER_REQUEST: usize = 500;

/// The ids that the collector has assigned. 0 means none yet.
#[derive(Default)]
struct Ids {
    service: i32,
    instance: i32,
    /// The endpoints of entry spans, the endpoints of exit spans, and peer addresses, in that
    /// order.
    names: [NameCache; 3],
}

#[derive(Default)]
struct NameCache {
    known: HashMap<String, i32>,
    unregistered: BTreeSet<String>,
}

impl NameCache {
    /// Returns `(id, "")` for a registered name. Otherwise returns `(0, name)`, and queues the name
    /// for registration.
    fn id_or_name(&mut self, name: &str) -> (i32, String) {
        if let Some(id) = self.known.get(name) {
            return (*id, String::new());
        } else if !name.is_empty()
            && self.known.len() < MAX_CACHED_NAMES
            && self.unregistered.len() < MAX_NAMES_PER_REQUEST
        {
            self.unregistered.insert(name.into());
        }
        (0, name.into())
    }
}

impl Ids {
    fn endpoint(&mut self, kind: Kind, name: &str) -> (i32, String) {
        match kind {
            Kind::Local => (0, name.into()),
            _ => self.names[kind as usize].id_or_name(name),
        }
    }

    fn address(&mut self, address: &str) -> (i32, String) {
        self.names[2].id_or_name(address)
    }
}

/// The state of protocol v1 or v2 on one connection.
pub(crate) struct Session {
    version: Protocol,
    ids: Ids,
}

impl Session {
    pub fn new(version: Protocol) -> Self {
        Self { version, ids: Ids::default() }
    }

    /// Registers the service and the instance if necessary, then sends a heartbeat. Returns the
    /// instance's id once the collector has assigned one.
    pub async fn heartbeat(
        &mut self,
        client: &mut Client,
        agent: Agent<'_>,
    ) -> Result<Option<i32>, BoxError> {
        let (mut registrar, ids) = (Registrar::new(client, self.version, agent), &mut self.ids);
        if ids.service == 0 {
            ids.service = registrar.register_service().await?;
        }
        if ids.service != 0 && ids.instance == 0 {
            ids.instance = registrar.register_instance(ids.service).await?;
        }
        if ids.instance != 0 && !registrar.heartbeat(ids.instance).await? {
            *ids = Ids::default();
        }
        Ok(Some(ids.instance).filter(|id| *id != 0))
    }

    pub async fn send(
        &mut self,
        client: &mut Client,
        agent: Agent<'_>,
        batch: &[u8],
    ) -> Result<(), BoxError> {
        let segments = Vec::from_iter(
            SegmentObject::all(batch)
                .map(|segment| UpstreamSegment::from_v3(segment, &mut self.ids)),
        );
        let (mut registrar, service) =
            (Registrar::new(client, self.version, agent), self.ids.service);
        for (names, kind) in
            self.ids.names.iter_mut().zip([Some(Kind::Entry), Some(Kind::Exit), None])
        {
            let unregistered = Vec::from_iter(std::mem::take(&mut names.unregistered));
            let found = match kind {
                _ if unregistered.is_empty() => continue,
                Some(kind) => registrar.register_endpoints(service, kind, unregistered).await?,
                None => registrar.register_addresses(unregistered).await?,
            };
            names
                .known
                .extend(found.into_iter().filter(|(_, id)| *id != 0).take(MAX_NAMES_PER_REQUEST));
        }
        match (client.is_grpc(), self.version) {
            (false, _) => client.json::<IgnoredAny>("/segments", &segments).await.map(drop),
            (true, Protocol::V1) => client.grpc("/TraceSegmentService/collect", segments).await,
            (true, _) => client.grpc("/TraceSegmentReportService/collect", segments).await,
        }
    }
}

//! The protocols v1 and v2 of SkyWalking 5 to 7, where a collector gives every name a number.

mod register;
pub mod segment;

use std::collections::{BTreeSet, HashMap};

use serde::de::IgnoredAny;
use tchannel_core::trace::Kind;

use self::register::Registrar;
use self::segment::Upstream;
use crate::client::Client;
use crate::sink::Reporter;
use crate::v3::SegmentObject;
use crate::{Fault, Protocol};

/// The names of each sort whose numbers are kept. Others are sent as they are.
const MAX_NAMES: usize = 10_000;
/// How many are asked for at once.
const MAX_ASKED: usize = 500;

/// What a collector has numbered. 0 is no number.
#[derive(Default)]
struct Ids {
    service: i32,
    instance: i32,
    /// Those of entry spans, those of exit spans, and addresses.
    names: [Names; 3],
}

#[derive(Default)]
struct Names {
    known: HashMap<String, i32>,
    wanted: BTreeSet<String>,
}

impl Names {
    /// The number in place of the name, once there is one.
    fn exchange(&mut self, name: &str) -> (i32, String) {
        if let Some(id) = self.known.get(name) {
            return (*id, String::new());
        } else if !name.is_empty() && self.known.len() < MAX_NAMES && self.wanted.len() < MAX_ASKED
        {
            self.wanted.insert(name.into());
        }
        (0, name.into())
    }
}

impl Ids {
    fn endpoint(&mut self, kind: Kind, name: &str) -> (i32, String) {
        match kind {
            Kind::Local => (0, name.into()),
            _ => self.names[kind as usize].exchange(name),
        }
    }

    fn address(&mut self, address: &str) -> (i32, String) {
        self.names[2].exchange(address)
    }
}

/// Speaks on one connection.
pub(crate) struct Speaker {
    version: Protocol,
    ids: Ids,
}

impl Speaker {
    pub fn new(version: Protocol) -> Self {
        Self { version, ids: Ids::default() }
    }

    /// Registers first if need be. Returns the instance's id, once it has one.
    pub async fn heartbeat(
        &mut self,
        client: &mut Client,
        reporter: Reporter<'_>,
    ) -> Result<Option<i32>, Fault> {
        let (mut registrar, ids) = (Registrar::new(client, self.version, reporter), &mut self.ids);
        if ids.service == 0 {
            ids.service = registrar.service().await?;
        }
        if ids.service != 0 && ids.instance == 0 {
            ids.instance = registrar.instance(ids.service).await?;
        }
        if ids.instance != 0 && !registrar.is_known(ids.instance).await? {
            *ids = Ids::default();
        }
        Ok(Some(ids.instance).filter(|id| *id != 0))
    }

    pub async fn send(
        &mut self,
        client: &mut Client,
        reporter: Reporter<'_>,
        batch: &[u8],
    ) -> Result<(), Fault> {
        let segments = Vec::from_iter(
            SegmentObject::all(batch).map(|segment| Upstream::of(segment, &mut self.ids)),
        );
        let (mut registrar, service) =
            (Registrar::new(client, self.version, reporter), self.ids.service);
        for (names, kind) in
            self.ids.names.iter_mut().zip([Some(Kind::Entry), Some(Kind::Exit), None])
        {
            let wanted = Vec::from_iter(std::mem::take(&mut names.wanted));
            let found = match kind {
                _ if wanted.is_empty() => continue,
                Some(kind) => registrar.endpoints(service, kind, wanted).await?,
                None => registrar.addresses(wanted).await?,
            };
            names.known.extend(found.into_iter().filter(|(_, id)| *id != 0).take(MAX_ASKED));
        }
        match (client.is_grpc(), self.version) {
            (false, _) => client.json::<IgnoredAny>("/segments", &segments).await.map(drop),
            (true, Protocol::V1) => client.grpc("/TraceSegmentService/collect", segments).await,
            (true, _) => client.grpc("/TraceSegmentReportService/collect", segments).await,
        }
    }
}

//! The instances that have registered: here, or in etcd.

use std::collections::BTreeMap;
use std::time::Instant;

use tchannel_core::{Address, Name};

/// Advertisers choose names and ports, so their number has a limit.
const MAX_INSTANCES: usize = 100_000;

/// A service and an address.
pub type Key = (String, String);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Instance {
    pub address: Address,
    /// Or else it speaks TTHeader.
    pub tchannel: bool,
    pub weight: Option<u32>,
    /// The name in its certificate.
    pub tls_name: Option<String>,
}

impl Instance {
    /// As an entry in a list of peers.
    fn to_peer(&self) -> Name {
        let protocol = if self.tchannel { "" } else { "ttheader://" };
        let weight = self.weight.map(|weight| format!("weight={weight}&")).unwrap_or_default();
        let tls = self.tls_name.as_ref().map(|name| format!("tls={name}")).unwrap_or_default();
        format!("{protocol}{}?{weight}{tls}", self.address).trim_end_matches(['?', '&']).into()
    }
}

/// What this router was told, and etcd does not show yet. Without etcd it lasts until it expires.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Change {
    /// None removes the instance.
    pub instance: Option<Instance>,
    pub expires: Instant,
    /// The revision that etcd gave it.
    pub written: Option<i64>,
}

#[derive(Debug, Default)]
pub struct Registry {
    /// What etcd has, with each entry's lease.
    pub stored: BTreeMap<Key, (Instance, i64)>,
    pub changes: BTreeMap<Key, Change>,
    /// The last revision that `stored` shows.
    pub revision: i64,
}

impl Registry {
    pub fn get(&self, key: &Key) -> Option<&Instance> {
        match self.changes.get(key) {
            Some(change) => change.instance.as_ref(),
            None => self.stored.get(key).map(|(instance, _)| instance),
        }
    }

    pub fn has_room_for(&self, key: &Key) -> bool {
        self.stored.len() + self.changes.len() < MAX_INSTANCES || self.get(key).is_some()
    }

    pub fn peers_of(&self, service: &str) -> Vec<Name> {
        let first = (service.to_owned(), String::new());
        let is_of = |key: &&Key| key.0 == service;
        let changed = self.changes.range(&first..).map(|(key, _)| key).take_while(is_of);
        let stored = self.stored.range(&first..).map(|(key, _)| key).take_while(is_of);
        let keys = stored.filter(|key| !self.changes.contains_key(key)).chain(changed);
        keys.filter_map(|key| self.get(key)).map(Instance::to_peer).collect()
    }

    pub fn services(&self) -> impl Iterator<Item = &String> {
        self.stored.keys().chain(self.changes.keys()).map(|(service, _)| service)
    }
}

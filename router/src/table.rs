//! Joins the file's routes with the registry's, and keeps the engine up with both.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use tchannel_core::{Name, RelayPolicy};
use tchannel_rs::{Channel, internal};
use tokio::sync::Notify;

use crate::config::Routes;
use crate::registry::{Change, Instance, Key, Registry};

const MANY_PEERS: usize = 64;
/// A removal that etcd has not taken by then is given up: the instance may be back through another router.
const REMOVAL_PATIENCE: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub struct Shared(Arc<Mutex<Table>>);

pub struct Table {
    pub routes: Routes,
    pub registry: Registry,
    /// Told of each change to the registry that this router makes.
    pub changed: Arc<Notify>,
    /// Whether etcd answers, if there is one.
    pub etcd_is_up: Option<bool>,
    pub config_is_good: bool,
    pub draining: bool,
    channel: Channel,
    outdated: BTreeSet<String>,
    /// What the engine has.
    published: BTreeMap<String, (Vec<Name>, RelayPolicy)>,
}

impl Shared {
    pub fn new(channel: Channel, routes: Routes) -> Self {
        let mut table = Table {
            routes: Routes::default(),
            registry: Registry::default(),
            changed: Arc::default(),
            etcd_is_up: None,
            config_is_good: true,
            draining: false,
            channel,
            outdated: BTreeSet::new(),
            published: BTreeMap::new(),
        };
        table.set_routes(routes);
        Self(Arc::new(table.into()))
    }

    pub fn lock(&self) -> MutexGuard<'_, Table> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Table {
    pub fn set_routes(&mut self, routes: Routes) {
        let default = routes.default_service.clone();
        drop(internal::with_engine(&self.channel, move |engine, _| {
            engine.set_default_service(default.as_deref())
        }));
        self.routes = routes;
        self.publish_all();
    }

    /// Adds an instance, renews it, or with none removes it.
    pub fn change(&mut self, key: Key, instance: Option<Instance>) {
        let differs = self.registry.get(&key) != instance.as_ref();
        if instance.is_none() && self.etcd_is_up.is_none() {
            self.registry.changes.remove(&key);
        } else {
            let lasts =
                if instance.is_some() { self.routes.advertise.ttl } else { REMOVAL_PATIENCE };
            let change = Change { instance, expires: Instant::now() + lasts, written: None };
            self.registry.changes.insert(key.clone(), change);
            self.changed.notify_one();
        }
        if differs {
            self.publish(&key.0);
        }
    }

    /// Forgets the advertisements that were not renewed, and publishes what was gathered.
    pub fn expire(&mut self) {
        let now = Instant::now();
        self.drop_changes(|change| change.expires <= now);
        std::mem::take(&mut self.outdated).iter().for_each(|service| self.publish_now(service));
    }

    pub fn drop_changes(&mut self, is_over: impl Fn(&Change) -> bool) {
        let mut services = BTreeSet::new();
        self.registry.changes.retain(|(service, _), change| {
            let over = is_over(change);
            services.extend(over.then(|| service.clone()));
            !over
        });
        services.iter().for_each(|service| self.publish(service));
    }

    pub fn publish_all(&mut self) {
        let services = self
            .published
            .keys()
            .chain(self.routes.services.keys())
            .chain(self.registry.services());
        BTreeSet::from_iter(services.cloned()).iter().for_each(|service| self.publish(service));
    }

    /// Each change costs as much as the service has peers, so those of a large one are gathered.
    pub fn publish(&mut self, service: &str) {
        match self.published.get(service).is_some_and(|(peers, _)| peers.len() > MANY_PEERS) {
            true => _ = self.outdated.insert(service.into()),
            false => self.publish_now(service),
        }
    }

    fn publish_now(&mut self, service: &str) {
        let fixed = self.routes.services.get(service);
        let mut peers = fixed.map(|fixed| fixed.peers.clone()).unwrap_or_default();
        peers.extend(self.registry.peers_of(service));
        let policy = RelayPolicy {
            rate_limit: fixed.and_then(|fixed| fixed.rate_limit).or(self.routes.rate_limit),
            idl_service: fixed.and_then(|fixed| fixed.idl_service.as_deref()).map(Name::from),
        };
        let route = Some((peers, policy)).filter(|(peers, _)| !peers.is_empty());
        if self.published.get(service) == route.as_ref() {
            return;
        }
        let (service, (peers, policy)) = (service.to_owned(), route.clone().unwrap_or_default());
        match route {
            Some(route) => self.published.insert(service.clone(), route),
            None => self.published.remove(&service),
        };
        drop(internal::with_engine(&self.channel, move |engine, now| {
            engine.set_relay_policy(&service, policy);
            engine
                .set_peers(now, Some(&service), &peers)
                .unwrap_or_else(|why| log::error!("{why}"));
        }));
    }
}

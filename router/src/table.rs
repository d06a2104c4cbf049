//! The route table: merges the file's routes with the registry, and publishes them to the engine.
//! The table also holds the status that the admin port reports.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use tchannel_core::{Name, RelayPolicy};
use tchannel_rs::{Channel, internal};
use tokio::sync::Notify;

use crate::config::Routes;
use crate::registry::{Instance, InstanceKey, PendingChange, Registry};

/// Updates to a service with more peers than this wait for the next sweep.
const BATCHING_THRESHOLD: usize = 64;
/// A removal that has not reached etcd after this long is abandoned, because the instance may have
/// advertised again through another router.
const REMOVAL_TTL: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub struct SharedTable(Arc<Mutex<RouteTable>>);

pub struct RouteTable {
    pub routes: Routes,
    pub registry: Registry,
    /// Wakes the etcd writer when there is a new pending change.
    pub changed: Arc<Notify>,
    /// Whether etcd is reachable, or `None` if the router has no etcd.
    pub etcd_is_up: Option<bool>,
    pub config_is_valid: bool,
    pub draining: bool,
    channel: Channel,
    /// Services that the next sweep must publish.
    deferred: BTreeSet<String>,
    /// The peers and policy that the engine was last given for each service.
    published: BTreeMap<String, (Vec<Name>, RelayPolicy)>,
}

impl SharedTable {
    pub fn new(channel: Channel, routes: Routes) -> Self {
        let mut table = RouteTable {
            routes: Routes::default(),
            registry: Registry::default(),
            changed: Arc::default(),
            etcd_is_up: None,
            config_is_valid: true,
            draining: false,
            channel,
            deferred: BTreeSet::new(),
            published: BTreeMap::new(),
        };
        table.set_routes(routes);
        Self(Arc::new(table.into()))
    }

    pub fn lock(&self) -> MutexGuard<'_, RouteTable> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl RouteTable {
    pub fn set_routes(&mut self, routes: Routes) {
        let default = routes.default_service.clone();
        drop(internal::with_engine(&self.channel, move |engine, _| {
            engine.set_default_service(default.as_deref())
        }));
        self.routes = routes;
        self.publish_all();
    }

    /// Adds or renews an instance. `None` removes the instance.
    pub fn set_instance(&mut self, key: InstanceKey, instance: Option<Instance>) {
        let differs = self.registry.get(&key) != instance.as_ref();
        if instance.is_none() && self.etcd_is_up.is_none() {
            self.registry.pending.remove(&key);
        } else {
            let ttl = if instance.is_some() { self.routes.advertise.ttl } else { REMOVAL_TTL };
            let change =
                PendingChange { instance, expires: Instant::now() + ttl, etcd_revision: None };
            self.registry.pending.insert(key.clone(), change);
            self.changed.notify_one();
        }
        if differs {
            self.publish(&key.0);
        }
    }

    /// Drops expired pending changes, and publishes the deferred services.
    pub fn sweep(&mut self) {
        let now = Instant::now();
        self.drop_pending(|change| change.expires <= now);
        std::mem::take(&mut self.deferred).iter().for_each(|service| self.publish_now(service));
    }

    pub fn drop_pending(&mut self, should_drop: impl Fn(&PendingChange) -> bool) {
        let mut services = BTreeSet::new();
        self.registry.pending.retain(|(service, _), change| {
            let over = should_drop(change);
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

    /// Publishes a service's peers. The cost grows with their number, so a large service is
    /// deferred to the next sweep, which batches its updates.
    pub fn publish(&mut self, service: &str) {
        match self.published.get(service).is_some_and(|(peers, _)| peers.len() > BATCHING_THRESHOLD)
        {
            true => _ = self.deferred.insert(service.into()),
            false => self.publish_now(service),
        }
    }

    fn publish_now(&mut self, service: &str) {
        let listed = self.routes.services.get(service);
        let mut peers = listed.map(|listed| listed.peers.clone()).unwrap_or_default();
        peers.extend(self.registry.peers_of(service));
        let policy = RelayPolicy {
            rate_limit: listed.and_then(|listed| listed.rate_limit).or(self.routes.rate_limit),
            idl_service: listed.and_then(|listed| listed.idl_service.as_deref()).map(Name::from),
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

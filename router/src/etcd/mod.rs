//! Replicates the registry through etcd: lists and watches the prefix, and writes this router's
//! pending changes.
//!
//! Each entry has its own lease, which any router renews when the instance advertises to it. An
//! entry therefore outlives the router that wrote it.

mod client;
mod kitex;
mod messages;

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::time::{Duration, Instant};

use tchannel_core::text::printable;
use tchannel_rs::BoxError;
use tchannel_tls::Files;
use tokio::sync::oneshot;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use self::client::{Client, Member, next_message};
use self::messages::{
    KeyRange, KeyValue, LeaseRequest, LeaseResponse, PutRequest, RangeResponse, WatchRequest,
    WatchResponse, WriteResponse,
};
use crate::log_limit;
use crate::registry::{InstanceKey, PendingChange};
use crate::table::{RouteTable, SharedTable};

const MIN_BACKOFF: Duration = Duration::from_millis(100);
const MAX_BACKOFF: Duration = Duration::from_secs(2);
/// How long startup waits for the first listing, and shutdown for the last writes.
const SYNC_TIMEOUT: Duration = Duration::from_secs(3);

/// Keeps the registry and etcd in step, through one member at a time.
pub struct Mirror {
    members: Vec<Member>,
    /// Ends with a slash.
    prefix: String,
    table: SharedTable,
}

impl Mirror {
    pub fn new(
        urls: &[String],
        prefix: &str,
        tls: &Files,
        table: SharedTable,
    ) -> Result<Self, BoxError> {
        let members = urls.iter().map(|url| Member::parse(url, tls)).collect::<Result<_, _>>()?;
        table.lock().etcd_is_up = Some(false);
        Ok(Self { members, prefix: format!("{}/", prefix.trim_end_matches('/')), table })
    }

    /// Starts mirroring in `tasks`. Returns after the first listing, or after [`SYNC_TIMEOUT`].
    pub async fn start(self, tasks: &mut JoinSet<()>) {
        let (loaded, waiting) = oneshot::channel();
        tasks.spawn(self.run(Some(loaded)));
        _ = timeout(SYNC_TIMEOUT, waiting).await;
    }

    /// Fails over to the next member on any error, with exponential backoff.
    async fn run(self, mut loaded: Option<oneshot::Sender<()>>) {
        let (mut backoff, mut warned) = (MIN_BACKOFF, false);
        for member in self.members.iter().cycle() {
            let session = async {
                let client = member.connect().await?;
                let start_revision = self.load(&client).await? + 1;
                if std::mem::take(&mut warned) {
                    log::info!("etcd answers again at {}", member.url);
                }
                loaded.take();
                tokio::select! {
                    ended = self.watch(&client, start_revision) => ended,
                    ended = self.write_changes(&client) => ended,
                }
            };
            let began = Instant::now();
            let Err(why) = session.await;
            self.table.lock().etcd_is_up = Some(false);
            if !std::mem::replace(&mut warned, true) {
                log::warn!(
                    "etcd at {}: {}; the routes stay as they are",
                    member.url,
                    printable(&why.to_string())
                );
            }
            backoff = if began.elapsed() > 5 * MAX_BACKOFF {
                MIN_BACKOFF
            } else {
                MAX_BACKOFF.min(2 * backoff)
            };
            sleep(backoff).await;
        }
    }

    fn all_keys(&self, start_revision: i64) -> KeyRange {
        // `0` follows `/` in ASCII, so the range covers exactly the keys under the prefix.
        let range_end = format!("{}0", self.prefix.trim_end_matches('/'));
        KeyRange { key: self.prefix.clone(), range_end, start_revision }
    }

    /// Replaces the stored instances with a fresh listing, and returns the listing's revision.
    async fn load(&self, client: &Client) -> Result<i64, BoxError> {
        let RangeResponse { header, entries } = client.call("KV/Range", self.all_keys(0)).await?;
        let mut table = self.table.lock();
        table.registry.stored.clear();
        entries.iter().for_each(|entry| _ = self.apply_entry(&mut table, entry));
        (table.registry.revision, table.etcd_is_up) = (header.revision, Some(true));
        table.drop_pending(|change| change.etcd_revision.is_some());
        let advertised = Vec::from_iter(table.registry.advertisements.keys().cloned());
        advertised.iter().for_each(|key| table.registry.forget_if_gone(key));
        table.publish_all();
        Ok(header.revision)
    }

    async fn watch(&self, client: &Client, start_revision: i64) -> Result<Infallible, BoxError> {
        let mut stream = client
            .call_streaming("Watch/Watch", WatchRequest { create: self.all_keys(start_revision) })
            .await?;
        loop {
            let WatchResponse { cancelled, events } = next_message(&mut stream).await?;
            if cancelled {
                return Err("it ended the watch".into());
            }
            let mut table = self.table.lock();
            let mut services = BTreeSet::new();
            for event in events {
                table.registry.revision = event.entry.mod_revision;
                services.extend(self.apply_entry(&mut table, &event.entry));
            }
            services.iter().for_each(|service| table.publish(service));
            drop_confirmed(&mut table);
        }
    }

    /// Applies a put or a deletion to the stored instances. Returns the affected service.
    fn apply_entry(&self, table: &mut RouteTable, entry: &KeyValue) -> Option<String> {
        let name = str::from_utf8(&entry.key).ok()?;
        let (service, address) = name.strip_prefix(&self.prefix)?.rsplit_once('/')?;
        let key = (service.to_owned(), address.to_owned());
        table.registry.stored.remove(&key);
        let named = crate::hyperbahn::check_service_name(service).map_err(|why| why.to_string());
        match named.and_then(|()| kitex::decode_instance(&entry.value)) {
            Ok(instance) => _ = table.registry.stored.insert(key.clone(), (instance, entry.lease)),
            Err(_) if entry.value.is_empty() || !log_limit::admit() => {}
            Err(why) => log::warn!("{}", printable(&format!("ignored {name} in etcd: {why}"))),
        }
        table.registry.forget_if_gone(&key);
        Some(service.into())
    }

    /// Writes pending changes as they come, and retries failed writes. This never fails: only the
    /// watch decides that the connection is lost.
    async fn write_changes(&self, client: &Client) -> Result<Infallible, BoxError> {
        let (changed, mut warned) = (self.table.lock().changed.clone(), false);
        loop {
            let mut last_error = None;
            for key in unwritten_keys(&self.table) {
                let Some(change) = self.table.lock().registry.pending.get(&key).cloned() else {
                    continue;
                };
                let written = self.write(client, &key, &change).await;
                let Ok(revision) = written.map_err(|why| last_error = Some(why.to_string())) else {
                    continue;
                };
                let mut table = self.table.lock();
                if let Some(same) =
                    table.registry.pending.get_mut(&key).filter(|now| **now == change)
                {
                    same.etcd_revision = Some(revision);
                }
            }
            drop_confirmed(&mut self.table.lock());
            if let (false, Some(why)) =
                (std::mem::replace(&mut warned, last_error.is_some()), &last_error)
            {
                log::warn!("cannot write to etcd, and will try again: {}", printable(why));
            }
            if warned { sleep(MAX_BACKOFF).await } else { changed.notified().await }
        }
    }

    /// Writes one change. Returns the revision at which the watch will report it, or 0 if the watch
    /// will report nothing, as after a lease renewal.
    async fn write(
        &self,
        client: &Client,
        key: &InstanceKey,
        change: &PendingChange,
    ) -> Result<i64, BoxError> {
        let name = format!("{}{}/{}", self.prefix, key.0, key.1);
        let Some(instance) = &change.instance else {
            let done: WriteResponse = client
                .call("KV/DeleteRange", KeyRange { key: name, ..KeyRange::default() })
                .await?;
            return Ok(if done.deleted > 0 { done.header.revision } else { 0 });
        };
        let stored = self.table.lock().registry.stored.get(key).cloned();
        if let Some((_, lease)) = stored.filter(|(stored, lease)| stored == instance && *lease != 0)
        {
            let renewed: LeaseResponse =
                client.call("Lease/LeaseKeepAlive", LeaseRequest { value: lease }).await?;
            // A lease survives the deletion of its key, which the watch may not have reported yet.
            let found: RangeResponse = client
                .call("KV/Range", KeyRange { key: name.clone(), ..KeyRange::default() })
                .await?;
            if renewed.ttl > 0 && found.entries.iter().any(|entry| entry.lease == lease) {
                return Ok(0);
            }
        }
        let seconds = (change.expires - Instant::now()).as_secs() as i64 + 1;
        let lease: LeaseResponse =
            client.call("Lease/LeaseGrant", LeaseRequest { value: seconds }).await?;
        let done: WriteResponse = client
            .call(
                "KV/Put",
                PutRequest { key: name, value: kitex::encode_instance(instance), lease: lease.id },
            )
            .await?;
        Ok(done.header.revision)
    }
}

fn unwritten_keys(table: &SharedTable) -> Vec<InstanceKey> {
    let table = table.lock();
    table
        .registry
        .pending
        .iter()
        .filter(|(_, change)| change.etcd_revision.is_none())
        .map(|(key, _)| key.clone())
        .collect()
}

/// Drops the pending changes that the watch has caught up with.
fn drop_confirmed(table: &mut RouteTable) {
    let watched = table.registry.revision;
    table.drop_pending(|change| change.etcd_revision.is_some_and(|revision| revision <= watched));
}

/// Waits up to [`SYNC_TIMEOUT`] for the pending changes to be written to etcd.
pub async fn flush(table: &SharedTable) {
    let until = Instant::now() + SYNC_TIMEOUT;
    let is_up = || table.lock().etcd_is_up == Some(true);
    while is_up() && !unwritten_keys(table).is_empty() && Instant::now() < until {
        sleep(Duration::from_millis(20)).await;
    }
}

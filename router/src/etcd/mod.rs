//! Shares the registry through etcd: watches what is there, and writes what this router is told.
//!
//! An entry has a lease of its own, which any router renews when the instance advertises. So it
//! outlives the router that wrote it.

mod api;
mod client;
mod entry;

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::time::{Duration, Instant};

use tchannel_core::text::printable;
use tchannel_rs::BoxError;
use tchannel_tls::Files;
use tokio::sync::oneshot;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use self::api::{Events, Found, KeyValue, Keys, Lease, Number, Put, Watch, Written};
use self::client::{Client, Member, next_message};
use crate::registry::{Change, Key};
use crate::table::{Shared, Table};

const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
/// How long starting waits for the routes, and stopping for the last writes.
const PATIENCE: Duration = Duration::from_secs(3);

pub struct Mirror {
    members: Vec<Member>,
    /// With its final slash.
    prefix: String,
    table: Shared,
}

impl Mirror {
    pub fn new(
        urls: &[String],
        prefix: &str,
        tls: &Files,
        table: Shared,
    ) -> Result<Self, BoxError> {
        let members = urls.iter().map(|url| Member::parse(url, tls)).collect::<Result<_, _>>()?;
        table.lock().etcd_is_up = Some(false);
        Ok(Self { members, prefix: format!("{}/", prefix.trim_end_matches('/')), table })
    }

    /// Returns once the routes have been read, or that has taken too long.
    pub async fn start(self, tasks: &mut JoinSet<()>) {
        let (loaded, waiting) = oneshot::channel();
        tasks.spawn(self.run(Some(loaded)));
        _ = timeout(PATIENCE, waiting).await;
    }

    async fn run(self, mut loaded: Option<oneshot::Sender<()>>) {
        let (mut pause, mut warned) = (FIRST_PAUSE, false);
        for member in self.members.iter().cycle() {
            let session = async {
                let client = member.connect().await?;
                let from_revision = self.load(&client).await? + 1;
                if std::mem::take(&mut warned) {
                    log::info!("etcd answers again at {}", member.url);
                }
                loaded.take();
                tokio::select! {
                    ended = self.watch(&client, from_revision) => ended,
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
            pause = if began.elapsed() > 5 * LONGEST_PAUSE {
                FIRST_PAUSE
            } else {
                LONGEST_PAUSE.min(2 * pause)
            };
            sleep(pause).await;
        }
    }

    fn all_keys(&self, from_revision: i64) -> Keys {
        // The character after the slash.
        let end = format!("{}0", self.prefix.trim_end_matches('/'));
        Keys { first: self.prefix.clone(), end, from_revision }
    }

    async fn load(&self, client: &Client) -> Result<i64, BoxError> {
        let Found { header, entries } = client.call("KV/Range", self.all_keys(0)).await?;
        let mut table = self.table.lock();
        table.registry.stored.clear();
        entries.iter().for_each(|entry| _ = self.store(&mut table, entry));
        (table.registry.revision, table.etcd_is_up) = (header.revision, Some(true));
        table.drop_changes(|change| change.written.is_some());
        table.publish_all();
        Ok(header.revision)
    }

    async fn watch(&self, client: &Client, from_revision: i64) -> Result<Infallible, BoxError> {
        let mut answers = client
            .call_streaming("Watch/Watch", Watch { create: self.all_keys(from_revision) })
            .await?;
        loop {
            let Events { cancelled, events } = next_message(&mut answers).await?;
            if cancelled {
                return Err("it ended the watch".into());
            }
            let mut table = self.table.lock();
            let mut services = BTreeSet::new();
            for event in events {
                table.registry.revision = event.entry.mod_revision;
                services.extend(self.store(&mut table, &event.entry));
            }
            services.iter().for_each(|service| table.publish(service));
            drop_shown(&mut table);
        }
    }

    /// Returns the entry's service.
    fn store(&self, table: &mut Table, entry: &KeyValue) -> Option<String> {
        let name = str::from_utf8(&entry.key).ok()?;
        let (service, address) = name.strip_prefix(&self.prefix)?.rsplit_once('/')?;
        let key = (service.to_owned(), address.to_owned());
        table.registry.stored.remove(&key);
        let named = crate::service::check_name(service).map_err(|why| why.to_string());
        match named.and_then(|()| entry::read(&entry.value)) {
            Ok(instance) => _ = table.registry.stored.insert(key, (instance, entry.lease)),
            Err(_) if entry.value.is_empty() => {}
            Err(why) => log::warn!("{}", printable(&format!("ignored {name} in etcd: {why}"))),
        }
        Some(service.into())
    }

    /// A write that fails is made again later. Whether etcd is still there is for the watch to say.
    async fn write_changes(&self, client: &Client) -> Result<Infallible, BoxError> {
        let (changed, mut warned) = (self.table.lock().changed.clone(), false);
        loop {
            let mut fault = None;
            for key in unwritten(&self.table) {
                let Some(change) = self.table.lock().registry.changes.get(&key).cloned() else {
                    continue;
                };
                let written = self.write(client, &key, &change).await;
                let Ok(revision) = written.map_err(|why| fault = Some(why.to_string())) else {
                    continue;
                };
                let mut table = self.table.lock();
                if let Some(same) =
                    table.registry.changes.get_mut(&key).filter(|now| **now == change)
                {
                    same.written = Some(revision);
                }
            }
            drop_shown(&mut self.table.lock());
            if let (false, Some(why)) = (std::mem::replace(&mut warned, fault.is_some()), &fault) {
                log::warn!("cannot write to etcd, and will try again: {}", printable(why));
            }
            if warned { sleep(LONGEST_PAUSE).await } else { changed.notified().await }
        }
    }

    /// Returns the revision that the watch will show it in, or 0 if it has nothing to show.
    async fn write(&self, client: &Client, key: &Key, change: &Change) -> Result<i64, BoxError> {
        let name = format!("{}{}/{}", self.prefix, key.0, key.1);
        let Some(instance) = &change.instance else {
            let done: Written =
                client.call("KV/DeleteRange", Keys { first: name, ..Keys::default() }).await?;
            return Ok(if done.deleted > 0 { done.header.revision } else { 0 });
        };
        let stored = self.table.lock().registry.stored.get(key).cloned();
        if let Some((_, lease)) = stored.filter(|(stored, lease)| stored == instance && *lease != 0)
        {
            let renewed: Lease =
                client.call("Lease/LeaseKeepAlive", Number { value: lease }).await?;
            // A deletion that the watch has yet to show leaves the lease alive.
            let found: Found =
                client.call("KV/Range", Keys { first: name.clone(), ..Keys::default() }).await?;
            if renewed.seconds > 0 && found.entries.iter().any(|entry| entry.lease == lease) {
                return Ok(0);
            }
        }
        let seconds = (change.expires - Instant::now()).as_secs() as i64 + 1;
        let lease: Lease = client.call("Lease/LeaseGrant", Number { value: seconds }).await?;
        let done: Written = client
            .call("KV/Put", Put { key: name, value: entry::write(instance), lease: lease.id })
            .await?;
        Ok(done.header.revision)
    }
}

fn unwritten(table: &Shared) -> Vec<Key> {
    let table = table.lock();
    table
        .registry
        .changes
        .iter()
        .filter(|(_, change)| change.written.is_none())
        .map(|(key, _)| key.clone())
        .collect()
}

/// Forgets the changes that etcd now shows itself.
fn drop_shown(table: &mut Table) {
    let shown = table.registry.revision;
    table.drop_changes(|change| change.written.is_some_and(|revision| revision <= shown));
}

/// Waits a little for the changes that are not in etcd yet.
pub async fn flush(table: &Shared) {
    let until = Instant::now() + PATIENCE;
    let is_up = || table.lock().etcd_is_up == Some(true);
    while is_up() && !unwritten(table).is_empty() && Instant::now() < until {
        sleep(Duration::from_millis(20)).await;
    }
}

//! The router behind `tchannel router`. The engine forwards the calls; this crate tells it where
//! services are, from a file, from advertisements and from etcd.
//!
//! It serves the command and changes with it.

#![forbid(unsafe_code)]

mod admin;
mod config;
mod etcd;
mod registry;
mod reload;
mod service;
mod table;

use std::path::PathBuf;
use std::time::Duration;

use tchannel_core::text::printable;
use tchannel_rs::{BoxError, Channel, internal};
use tokio::task::JoinSet;

use self::config::Config;
use self::reload::Watcher;
use self::table::Shared;

/// The router's name as a caller, and by default in traces.
const NAME: &str = "tchannel-router";
const SWEEP_INTERVAL: Duration = Duration::from_millis(250);

/// What a router is started with.
#[derive(Debug)]
pub struct Options {
    /// Where it takes calls.
    pub listen: String,
    /// Its TOML file.
    pub config: Option<PathBuf>,
    /// Where it serves metrics, health and routes.
    pub admin: Option<String>,
    /// The URLs of etcd's members; none for a registry in memory.
    pub etcd: Vec<String>,
    /// What the registry's keys there start with.
    pub etcd_prefix: String,
}

/// A running router.
pub struct Router {
    /// Where it takes calls.
    pub address: String,
    /// Where its admin port is.
    pub admin_address: Option<String>,
    channel: Channel,
    table: Shared,
    watcher: Option<Watcher>,
    _tasks: JoinSet<()>,
}

/// Finds out whether a router could start with this file, and lists its routes.
pub fn check(path: &std::path::Path) -> Result<String, BoxError> {
    let Config { startup, routes } = Config::load(path)?;
    startup.builder().build().map_err(|why| why.to_string())?;
    if startup.etcd_tls != Default::default() {
        startup.etcd_tls.client().map_err(|why| format!("etcd_tls: {why}"))?;
    }
    let line = |(name, service): (&String, &config::Service)| {
        format!("{name}: {}", service.peers.join(", "))
    };
    Ok(routes.services.iter().map(|service| format!("{}\n", printable(&line(service)))).collect())
}

impl Router {
    /// Starts it on the current runtime.
    pub async fn start(options: Options) -> Result<Self, BoxError> {
        let Config { startup, routes } =
            options.config.as_deref().map(Config::load).transpose()?.unwrap_or_default();
        let channel = startup.builder().build().map_err(|why| why.to_string())?;
        let (table, mut tasks) = (Shared::new(channel.clone(), routes), JoinSet::new());
        service::register(&channel, &table, startup.client_tls.is_some())?;
        if !options.etcd.is_empty() {
            let etcd = etcd::Mirror::new(
                &options.etcd,
                &options.etcd_prefix,
                &startup.etcd_tls,
                table.clone(),
            )?;
            etcd.start(&mut tasks).await;
        }
        let swept = table.clone();
        tasks.spawn(async move {
            loop {
                tokio::time::sleep(SWEEP_INTERVAL).await;
                swept.lock().expire();
            }
        });
        let watcher =
            options.config.map(|path| Watcher::start(path, startup, table.clone(), &mut tasks));
        let mut admin_address = None;
        if let Some(address) = &options.admin {
            admin_address =
                Some(admin::start(address, channel.clone(), table.clone(), &mut tasks).await?);
        }
        let address = channel.listen(&options.listen).await?;
        Ok(Self { address, admin_address, channel, table, watcher, _tasks: tasks })
    }

    /// Reads the file again now.
    pub fn reload(&self) {
        self.watcher.iter().for_each(Watcher::reload);
    }

    /// Declines new calls and waits for running ones, for `timeout` or else for `drain_timeout`.
    pub async fn drain(&self, timeout: Option<Duration>) {
        self.table.lock().draining = true;
        drop(internal::with_engine(&self.channel, move |engine, now| engine.close(now, timeout)));
        self.channel.close().await;
        etcd::flush(&self.table).await;
    }
}

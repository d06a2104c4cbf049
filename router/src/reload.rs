//! Reads the router's file again when it changes.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tchannel_core::text::printable;
use tokio::sync::Notify;
use tokio::task::{JoinSet, spawn_blocking};

use crate::config::{self, Config, Startup};
use crate::table::Shared;

const INTERVAL: Duration = Duration::from_millis(500);

pub struct Watcher(Arc<Notify>);

impl Watcher {
    pub fn start(path: PathBuf, startup: Startup, table: Shared, tasks: &mut JoinSet<()>) -> Self {
        let asked = Arc::new(Notify::new());
        tasks.spawn(watch(path, startup, table, Arc::clone(&asked)));
        Self(asked)
    }

    pub fn reload(&self) {
        self.0.notify_one();
    }
}

async fn watch(path: PathBuf, startup: Startup, table: Shared, asked: Arc<Notify>) {
    let (mut seen, mut applied) = (None, None);
    loop {
        let asked = tokio::time::timeout(INTERVAL, asked.notified()).await.is_ok();
        let file = path.clone();
        let Ok(content) = spawn_blocking(move || config::read(&file)).await else { return };
        // A file that is half written may be valid, so it must be the same twice.
        let stable = seen.replace(content.clone()).as_ref() == Some(&content);
        if !(asked || (stable && applied != seen)) {
            continue;
        }
        let first = std::mem::replace(&mut applied, seen.clone()).is_none();
        let config = content.and_then(|content| Config::parse(&path, &content));
        let mut table = table.lock();
        table.config_is_good = config.is_ok();
        match config {
            Ok(config) => {
                table.set_routes(config.routes);
                if config.startup != startup {
                    log::warn!("changes to [options] and to TLS take effect at the next start");
                } else if asked || !first {
                    log::info!("read {} again", printable(&path.to_string_lossy()));
                }
            }
            Err(why) => log::error!("{}; the routes stay as they were", printable(&why)),
        }
    }
}

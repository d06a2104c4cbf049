//! Hot reload: polls the configuration file, and applies its routes when it changes.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tchannel_core::text::printable;
use tokio::sync::Notify;
use tokio::task::{JoinSet, spawn_blocking};

use crate::config::{self, Config, StartupConfig};
use crate::table::SharedTable;

const POLL_INTERVAL: Duration = Duration::from_millis(500);

pub struct ConfigWatcher(Arc<Notify>);

impl ConfigWatcher {
    /// `is_empty` tells whether the router started with an empty file.
    pub fn start(
        path: PathBuf,
        startup: StartupConfig,
        is_empty: bool,
        table: SharedTable,
        tasks: &mut JoinSet<()>,
    ) -> Self {
        let reload_requested = Arc::new(Notify::new());
        tasks.spawn(watch(path, startup, is_empty, table, Arc::clone(&reload_requested)));
        Self(reload_requested)
    }

    pub fn reload(&self) {
        self.0.notify_one();
    }
}

async fn watch(
    path: PathBuf,
    startup: StartupConfig,
    mut always_empty: bool,
    table: SharedTable,
    reload_requested: Arc<Notify>,
) {
    let (mut seen, mut applied) = (None, None);
    loop {
        let forced = tokio::time::timeout(POLL_INTERVAL, reload_requested.notified()).await.is_ok();
        let file = path.clone();
        let Ok(content) = spawn_blocking(move || config::read(&file)).await else { return };
        // A half-written file may still parse, so a change must be seen by two polls in a row.
        let stable = seen.replace(content.clone()).as_ref() == Some(&content);
        if !(forced || (stable && applied != seen)) {
            continue;
        }
        let first = std::mem::replace(&mut applied, seen.clone()).is_none();
        let config = content.and_then(|content| Config::parse(&path, &content));
        // `generate > router.toml` empties the file until the generator writes. That must not drop the
        // routes and lift the advertise policy, unless there have never been any.
        let config = config.and_then(|config| match config.is_empty && !always_empty {
            true => Err(format!(
                "{} is empty (to clear the configuration, write `version = 1`)",
                path.display()
            )),
            false => Ok(config),
        });
        let mut table = table.lock();
        table.config_is_valid = config.is_ok();
        match config {
            Ok(config) => {
                always_empty = config.is_empty;
                table.set_routes(config.routes);
                if config.startup != startup {
                    log::warn!("changes to [options] and to TLS take effect at the next start");
                } else if forced || !first {
                    log::info!("read {} again", printable(&path.to_string_lossy()));
                }
            }
            Err(why) => log::error!("{}; the routes stay as they were", printable(&why)),
        }
    }
}

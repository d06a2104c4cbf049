//! The options of a channel or an engine.

use std::ffi::{c_char, c_void};
use std::sync::Arc;
use std::time::Duration;

use tchannel_core::{Config, Level, Peer};
use tchannel_rs::internal::{self, Logger};

use crate::pointers::{UserData, free, handle, output, required, text, unique};
use crate::status::{Failure, c_line, guard, tchannel_status_t};

/// How much a log line matters.
pub type tchannel_log_level_t = i32;
/// Part of normal operation.
pub const TCHANNEL_LOG_DEBUG: tchannel_log_level_t = 1;
/// A peer misbehaved or vanished.
pub const TCHANNEL_LOG_WARN: tchannel_log_level_t = 3;
/// Local code failed.
pub const TCHANNEL_LOG_ERROR: tchannel_log_level_t = 4;

pub(crate) fn log_level(level: Level) -> tchannel_log_level_t {
    match level {
        Level::Debug => TCHANNEL_LOG_DEBUG,
        Level::Warn => TCHANNEL_LOG_WARN,
        Level::Error => TCHANNEL_LOG_ERROR,
    }
}

/// Takes one printable log line, which lasts until it returns. Runs on the channel's thread.
pub type tchannel_log_fn = Option<
    unsafe extern "C" fn(level: tchannel_log_level_t, line: *const c_char, user_data: *mut c_void),
>;

/// The options of a channel or an engine.
pub struct tchannel_config_t {
    core: Config,
    pub(crate) logger: Logger,
    pub(crate) handler_threads: usize,
}

impl tchannel_config_t {
    pub(crate) fn validated(&self) -> Result<Config, Failure> {
        let mut config = self.core.clone();
        config.seed = internal::random_seed();
        config.validate().map_err(Failure::invalid)?;
        config.tracer = tchannel_reporter::tracer_for(&config.name);
        Ok(config)
    }
}

/// Makes the default options for the service `name`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_config_new(
    name: *const c_char,
    config: *mut *mut tchannel_config_t,
) -> tchannel_status_t {
    guard(|| {
        let config = output(config, "config")?;
        let mut core = internal::config(text(name, "name")?);
        (core.language, core.language_version) = ("c".into(), "99".into());
        let logger: Logger = Arc::new(|level, line| {
            if level <= log::Level::Warn {
                eprintln!("tchannel: {line}");
            }
        });
        *config = handle(tchannel_config_t { core, logger, handler_threads: 0 });
        Ok(())
    })
}

/// Frees `config`. Channels and engines made from it have their own copy.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_config_free(config: *mut tchannel_config_t) {
    free(config);
}

/// Sets a limit or a time: "max_message_bytes", "max_connection_buffer_bytes",
/// "max_channel_buffer_bytes", "max_inbound_calls", "max_unsent_bytes", "max_unread_bytes",
/// "max_pool_connections", "call_timeout", "handshake_timeout", "keepalive_interval",
/// "keepalive_timeout", "drain_timeout", "stall_timeout" or "pool_idle_timeout".
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_config_set_number(
    config: *mut tchannel_config_t,
    option: *const c_char,
    value: i64,
) -> tchannel_status_t {
    guard(|| {
        let (core, option) = (&mut unique(config, "config")?.core, text(option, "option")?);
        core.set_number(option, value as f64, Duration::from_millis(1)).map_err(Failure::invalid)
    })
}

/// Sets "process_name", "cluster", "idc", or "checksum" to "none", "crc32", "crc32c" or "farmhash".
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_config_set_text(
    config: *mut tchannel_config_t,
    option: *const c_char,
    value: *const c_char,
) -> tchannel_status_t {
    guard(|| {
        let core = &mut unique(config, "config")?.core;
        core.set_text(text(option, "option")?, text(value, "value")?).map_err(Failure::invalid)
    })
}

/// Adds a "host:port" or "ttheader://host:port" for calls that name no peer.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_config_add_peer(
    config: *mut tchannel_config_t,
    peer: *const c_char,
) -> tchannel_status_t {
    guard(|| {
        let peer = Peer::parse(text(peer, "peer")?).map_err(Failure::invalid)?;
        unique(config, "config")?.core.peers.push(peer.to_string().into());
        Ok(())
    })
}

/// For a binding: the language and its version that peers are told, in place of "c".
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_config_set_language(
    config: *mut tchannel_config_t,
    language: *const c_char,
    version: *const c_char,
) -> tchannel_status_t {
    guard(|| {
        let core = &mut unique(config, "config")?.core;
        (core.language, core.language_version) =
            (text(language, "language")?.into(), text(version, "version")?.into());
        Ok(())
    })
}

/// Sends a channel's log lines to `logger`. By default warnings and errors go to stderr.
/// `user_data` is optional, and must last until the channel is freed.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_config_set_logger(
    config: *mut tchannel_config_t,
    logger: tchannel_log_fn,
    user_data: *mut c_void,
) -> tchannel_status_t {
    guard(|| {
        let (logger, user_data) = (required(logger, "logger")?, UserData::new(user_data));
        unique(config, "config")?.logger = Arc::new(move |level, line| {
            let level = match level {
                log::Level::Error => TCHANNEL_LOG_ERROR,
                log::Level::Warn => TCHANNEL_LOG_WARN,
                _ => TCHANNEL_LOG_DEBUG,
            };
            logger(level, c_line(line).as_ptr(), user_data.get());
        });
        Ok(())
    })
}

/// Runs a channel's handlers on a pool of up to `count` threads, where they may block. With 0, the
/// default, they run on the channel's thread, which is faster, and must not block.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_config_set_handler_threads(
    config: *mut tchannel_config_t,
    count: u16,
) -> tchannel_status_t {
    guard(|| unique(config, "config").map(|config| config.handler_threads = count.into()))
}

//! The options of a channel or an engine.

use std::ffi::{c_char, c_void};
use std::sync::Arc;
use std::time::Duration;

use tchannel_core::{Config, Level, check_peers};
use tchannel_rs::internal::{self, Logger};
use tchannel_rs::{Builder, Channel, Tls};

use crate::pointers::{UserData, free, handle, optional_text, output, required, text, unique};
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
    /// What only a managed channel has.
    builder: Builder,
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

    pub(crate) fn build(&mut self, change: impl FnOnce(Builder) -> Builder) {
        self.builder = change(self.builder.clone());
    }

    pub(crate) fn builder(&self) -> Result<Builder, Failure> {
        let mut builder = self.builder.clone();
        *internal::config_of(&mut builder) = self.validated()?;
        Ok(builder)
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
        *config = handle(tchannel_config_t {
            core,
            builder: Channel::builder(""),
            logger,
            handler_threads: 0,
        });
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
/// "keepalive_timeout", "drain_timeout", "stall_timeout", "pool_idle_timeout", "retry_limit",
/// "retry_budget_percent", "attempt_timeout", "backup_delay", "circuit_min_calls", "circuit_cooldown",
/// "peer_file_interval", "dns_interval", "advertise_interval" or "max_metric_series".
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

/// Sets "process_name", "cluster" or "idc"; "checksum" to "none", "crc32", "crc32c" or "farmhash";
/// "claim_at" to "start" or "finish"; or "claim_peers" to networks and addresses with commas between.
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

/// Adds a peer for calls that name none: see `tchannel_channel_set_peers`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_config_add_peer(
    config: *mut tchannel_config_t,
    peer: *const c_char,
) -> tchannel_status_t {
    guard(|| {
        let peer = [text(peer, "peer")?.into()];
        check_peers(&peer).map_err(Failure::invalid)?;
        unique(config, "config")?.core.peers.extend(peer);
        Ok(())
    })
}

unsafe fn tls(
    ca_file: *const c_char,
    cert_file: *const c_char,
    key_file: *const c_char,
) -> Result<Tls, Failure> {
    let tls = optional_text(ca_file, "ca_file")?.into_iter().fold(Tls::new(), Tls::ca_file);
    if cert_file.is_null() && key_file.is_null() {
        return Ok(tls);
    }
    Ok(tls.identity(text(cert_file, "cert_file")?, text(key_file, "key_file")?))
}

/// Dials every peer with TLS, unless it says "?plain". The PEM files are optional, and are read when a
/// channel is made: the authorities to trust in place of the system's, and a certificate chain with its
/// key. An engine reads none, and only names the server in `TCHANNEL_EVENT_CONNECT`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_config_set_client_tls(
    config: *mut tchannel_config_t,
    ca_file: *const c_char,
    cert_file: *const c_char,
    key_file: *const c_char,
) -> tchannel_status_t {
    guard(|| {
        let (config, tls) = (unique(config, "config")?, tls(ca_file, cert_file, key_file)?);
        config.core.tls = true;
        config.build(|builder| builder.client_tls(tls));
        Ok(())
    })
}

/// Has a channel take only TLS connections. With the optional `ca_file`, each client needs a certificate
/// from those authorities.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_config_set_server_tls(
    config: *mut tchannel_config_t,
    ca_file: *const c_char,
    cert_file: *const c_char,
    key_file: *const c_char,
) -> tchannel_status_t {
    guard(|| {
        let tls = text(cert_file, "cert_file").and_then(|_| tls(ca_file, cert_file, key_file))?;
        unique(config, "config").map(|config| config.build(|builder| builder.server_tls(tls)))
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

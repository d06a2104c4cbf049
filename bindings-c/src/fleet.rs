//! Peers, routers and counters, for either level.

use std::ffi::{c_char, c_void};
use std::time::Duration;

use tchannel_core::stats::Stats;
use tchannel_core::{LookupId, Name};
use tchannel_rs::internal;

use crate::channel::tchannel_channel_t;
use crate::engine::{drive, tchannel_engine_t};
use crate::pointers::{borrowed, handle, optional_text, output, shared, text};
use crate::status::{Failure, guard, tchannel_status_t};
use crate::thrift::tchannel_buffer_t;

unsafe fn names(
    list: *const *const c_char,
    count: usize,
    name: &str,
) -> Result<Vec<Name>, Failure> {
    borrowed(list, count, name)?.iter().map(|entry| text(*entry, name).map(Name::from)).collect()
}

fn buffer(text: String) -> *mut tchannel_buffer_t {
    handle(tchannel_buffer_t(text.into()))
}

fn json(stats: &Stats) -> String {
    stats.to_json(Duration::from_millis(1))
}

fn time(millis: i32) -> Option<Duration> {
    u64::try_from(millis).ok().map(Duration::from_millis)
}

/// Replaces the peers of the optional `service`; without one, those of every service that has none of
/// its own. Each of the `count` is a peer, "file://PATH" or "dns+PEER".
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_channel_set_peers(
    channel: *const tchannel_channel_t,
    service: *const c_char,
    peers: *const *const c_char,
    count: usize,
) -> tchannel_status_t {
    guard(|| {
        let (service, peers) = (optional_text(service, "service")?, names(peers, count, "peers")?);
        shared(channel, "channel")?.channel.set_peers(service, peers).map_err(Failure::invalid)
    })
}

/// Has routers send this listener the calls to the optional `service`, by default the channel's own,
/// until it closes. It waits for the first answer, and goes on trying after an error. The `count`
/// `routers` become the channel's peers if it has none; without any, its peers are the routers. Not
/// from a channel's thread.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_channel_advertise(
    channel: *const tchannel_channel_t,
    service: *const c_char,
    routers: *const *const c_char,
    count: usize,
) -> tchannel_status_t {
    guard(|| {
        let (channel, service) = (shared(channel, "channel")?, optional_text(service, "service")?);
        let routers = names(routers, count, "routers")?;
        Ok(channel.waiter().wait(|| channel.channel.advertise(service, routers))??)
    })
}

/// Undoes that, as closing does too. Not from a channel's thread.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_channel_unadvertise(
    channel: *const tchannel_channel_t,
    service: *const c_char,
) -> tchannel_status_t {
    guard(|| {
        let (channel, service) = (shared(channel, "channel")?, optional_text(service, "service")?);
        Ok(channel.waiter().wait(|| channel.channel.unadvertise(service))??)
    })
}

/// Asks a router for the TChannel peers of `service`, and sets `peers` to a JSON array of "host:port",
/// which the caller frees. Not from a channel's thread.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_channel_discover(
    channel: *const tchannel_channel_t,
    service: *const c_char,
    peers: *mut *mut tchannel_buffer_t,
) -> tchannel_status_t {
    guard(|| {
        let (peers, channel, service) =
            (output(peers, "peers")?, shared(channel, "channel")?, text(service, "service")?);
        let found = channel.waiter().wait(|| channel.channel.discover(service))??;
        *peers = buffer(serde_json::Value::from(found).to_string());
        Ok(())
    })
}

unsafe fn of_channel(
    channel: *const tchannel_channel_t,
    made: *mut *mut tchannel_buffer_t,
    write: fn(&Stats) -> String,
) -> tchannel_status_t {
    guard(|| {
        let (made, channel) = (output(made, "text")?, shared(channel, "channel")?);
        let counters = channel.waiter().wait(|| internal::counters(&channel.channel))?;
        *made = buffer(counters.as_ref().map(write).unwrap_or_default());
        Ok(())
    })
}

/// Sets `text` to a JSON array with the counters and the latency of each service and endpoint, which the
/// caller frees. Not from a channel's thread.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_channel_stats(
    channel: *const tchannel_channel_t,
    text: *mut *mut tchannel_buffer_t,
) -> tchannel_status_t {
    of_channel(channel, text, json)
}

/// The same in Prometheus's text format.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_channel_metrics(
    channel: *const tchannel_channel_t,
    text: *mut *mut tchannel_buffer_t,
) -> tchannel_status_t {
    of_channel(channel, text, Stats::to_prometheus)
}

/// As `tchannel_channel_set_peers`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_engine_set_peers(
    engine: *mut tchannel_engine_t,
    service: *const c_char,
    peers: *const *const c_char,
    count: usize,
) -> tchannel_status_t {
    drive(engine, |channel, now| {
        let (service, peers) = (optional_text(service, "service")?, names(peers, count, "peers")?);
        channel.set_peers(now, service, &peers).map_err(Failure::invalid)
    })
}

/// Answers the event `id`, a `TCHANNEL_EVENT_READ_FILE` or a `TCHANNEL_EVENT_RESOLVE`: with `len` bytes,
/// or else with the optional `error`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_engine_found(
    engine: *mut tchannel_engine_t,
    id: u64,
    answer: *const c_void,
    len: usize,
    error: *const c_char,
) -> tchannel_status_t {
    drive(engine, |channel, now| {
        let (answer, error) =
            (borrowed(answer.cast(), len, "answer")?, optional_text(error, "error")?);
        channel.handle_lookup(now, LookupId(id), error.map_or(Ok(answer), Err));
        Ok(())
    })
}

/// As `tchannel_channel_advertise`, but sets `id` to the call that ends with the first answer. A negative
/// `timeout` is the "call_timeout" option.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_engine_advertise(
    engine: *mut tchannel_engine_t,
    service: *const c_char,
    routers: *const *const c_char,
    count: usize,
    timeout: i32,
    id: *mut u64,
) -> tchannel_status_t {
    drive(engine, |channel, now| {
        let (id, service, routers) = (
            output(id, "id")?,
            optional_text(service, "service")?,
            names(routers, count, "routers")?,
        );
        *id = channel.advertise(now, service, &routers, time(timeout))?.0;
        Ok(())
    })
}

/// Undoes that, in the same way.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_engine_unadvertise(
    engine: *mut tchannel_engine_t,
    service: *const c_char,
    timeout: i32,
    id: *mut u64,
) -> tchannel_status_t {
    drive(engine, |channel, now| {
        let (id, service) = (output(id, "id")?, optional_text(service, "service")?);
        *id = channel.unadvertise(now, service, time(timeout))?.0;
        Ok(())
    })
}

/// As `tchannel_channel_discover`, in the same way. The array is the body of the call's response.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_engine_discover(
    engine: *mut tchannel_engine_t,
    service: *const c_char,
    timeout: i32,
    id: *mut u64,
) -> tchannel_status_t {
    drive(engine, |channel, now| {
        let (id, service) = (output(id, "id")?, text(service, "service")?);
        *id = channel.discover(now, service, time(timeout))?.0;
        Ok(())
    })
}

/// As `tchannel_channel_stats`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_engine_stats(
    engine: *mut tchannel_engine_t,
    text: *mut *mut tchannel_buffer_t,
) -> tchannel_status_t {
    drive(engine, |channel, _| {
        output(text, "text").map(|text| *text = buffer(json(channel.stats())))
    })
}

/// As `tchannel_channel_metrics`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_engine_metrics(
    engine: *mut tchannel_engine_t,
    text: *mut *mut tchannel_buffer_t,
) -> tchannel_status_t {
    drive(engine, |channel, _| {
        output(text, "text").map(|text| *text = buffer(channel.stats().to_prometheus()))
    })
}

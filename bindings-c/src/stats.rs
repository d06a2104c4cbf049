//! Call counters and latency, as JSON or as Prometheus's text, for either level.

use std::time::Duration;

use tchannel_core::stats::Stats;
use tchannel_rs::internal;

use crate::buffer::tchannel_buffer_t;
use crate::channel::tchannel_channel_t;
use crate::engine::{tchannel_engine_t, with_engine};
use crate::pointers::{deref, out_param};
use crate::status::{guard, tchannel_status_t};

fn stats_json(stats: &Stats) -> String {
    stats.to_json(Duration::from_millis(1))
}

unsafe fn channel_stats(
    channel: *const tchannel_channel_t,
    buffer: *mut *mut tchannel_buffer_t,
    format: fn(&Stats) -> String,
) -> tchannel_status_t {
    guard(|| {
        let (buffer, channel) = (out_param(buffer, "text")?, deref(channel, "channel")?);
        let counters = channel.waiter().wait(|| internal::counters(&channel.channel))?;
        *buffer = tchannel_buffer_t::handle_for(counters.as_ref().map(format).unwrap_or_default());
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
    channel_stats(channel, text, stats_json)
}

/// As `tchannel_channel_stats`, in Prometheus's text format.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_channel_metrics(
    channel: *const tchannel_channel_t,
    text: *mut *mut tchannel_buffer_t,
) -> tchannel_status_t {
    channel_stats(channel, text, Stats::to_prometheus)
}

/// As `tchannel_channel_stats`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_engine_stats(
    engine: *mut tchannel_engine_t,
    text: *mut *mut tchannel_buffer_t,
) -> tchannel_status_t {
    with_engine(engine, |channel, _| {
        out_param(text, "text")
            .map(|text| *text = tchannel_buffer_t::handle_for(stats_json(channel.stats())))
    })
}

/// As `tchannel_channel_metrics`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_engine_metrics(
    engine: *mut tchannel_engine_t,
    text: *mut *mut tchannel_buffer_t,
) -> tchannel_status_t {
    with_engine(engine, |channel, _| {
        out_param(text, "text")
            .map(|text| *text = tchannel_buffer_t::handle_for(channel.stats().to_prometheus()))
    })
}

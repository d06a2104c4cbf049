//! Pacing at the engine level: the program gets requests only as fast as it runs their handlers, so
//! that the engine can shed what would be late.

use std::time::Duration;

use tchannel_core::RequestId;

use crate::config::tchannel_config_t;
use crate::engine::{tchannel_engine_t, with_engine};
use crate::pointers::deref_mut;
use crate::status::{guard, tchannel_status_t};

/// Makes an engine give out about a millisecond of requests at a time, and keep the others queued,
/// where it can shed them. The program must then call `tchannel_engine_end_turn`, and must answer a
/// cancelled request too or call `tchannel_engine_handler_ended`. A managed channel is always paced.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_config_set_paced(
    config: *mut tchannel_config_t,
    paced: bool,
) -> tchannel_status_t {
    guard(|| deref_mut(config, "config").map(|config| config.core.handler_workers = paced.into()))
}

/// Reports that the handlers of all requests so far have run until they returned or first waited,
/// which took `nanoseconds` together. Write and read the sockets before the next poll.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_engine_end_turn(
    engine: *mut tchannel_engine_t,
    nanoseconds: u64,
) -> tchannel_status_t {
    with_engine(engine, |channel, _| {
        channel.end_turn(Some(Duration::from_nanos(nanoseconds)));
        Ok(())
    })
}

/// For a program whose timers run ahead of its other work: reports that such work has waited
/// `nanoseconds` for a thread. Measure this once a handler has used half of its time, and for as long
/// as the wait is long. The engine then limits the running handlers by their latency.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_engine_report_lag(
    engine: *mut tchannel_engine_t,
    nanoseconds: u64,
) -> tchannel_status_t {
    with_engine(engine, |channel, now| {
        channel.report_lag(now, Duration::from_nanos(nanoseconds));
        Ok(())
    })
}

/// Reports that the handler of the cancelled or expired request `id` has ended, or will not be run.
/// Until then it counts against "max_concurrent_calls" and "max_channel_buffer_bytes".
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_engine_handler_ended(
    engine: *mut tchannel_engine_t,
    id: u64,
) -> tchannel_status_t {
    with_engine(engine, |channel, now| {
        channel.handler_ended(now, RequestId(id));
        Ok(())
    })
}

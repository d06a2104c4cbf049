//! TCP keepalive, which finds a vanished host behind a connection whose protocol has no ping.

use std::time::Duration;

use crate::Config;

/// The longest time that Linux takes for either setting, in seconds.
const MAX_SECONDS: u64 = 32_767;

/// The keepalive settings of each of a channel's sockets. Times are whole seconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TcpKeepalive {
    /// The silence before the first probe.
    pub idle: Duration,
    /// The time between two probes.
    pub interval: Duration,
    /// The unanswered probes after which the connection fails.
    pub probes: u32,
}

impl TcpKeepalive {
    /// Settings that take as long as the channel's own pings. None if keepalive is off.
    pub fn of(config: &Config) -> Option<Self> {
        let seconds = |time: Duration| Duration::from_secs(time.as_secs().clamp(1, MAX_SECONDS));
        let (idle, probes) = (seconds(config.keepalive_interval), 3);
        let interval = seconds(config.keepalive_timeout / probes);
        (!config.keepalive_interval.is_zero()).then_some(Self { idle, interval, probes })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_times_follow_the_options_within_what_the_kernel_takes() {
        for (interval, timeout, seconds) in [
            (30_000, 30_000, Some([30, 10])),
            (100, 1000, Some([1, 1])),
            (u64::from(u32::MAX), 60_000, Some([32_767, 20])),
            (0, 30_000, None),
        ] {
            let mut config = Config::new("a");
            config.keepalive_interval = Duration::from_millis(interval);
            config.keepalive_timeout = Duration::from_millis(timeout);
            let settings = TcpKeepalive::of(&config);
            assert_eq!(settings.map(|on| [on.idle.as_secs(), on.interval.as_secs()]), seconds);
        }
    }
}

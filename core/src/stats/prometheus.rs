//! The counters in Prometheus's text format.

use std::fmt::{self, Write};

use super::{Direction, Series, Stats};
use crate::text::printable;

/// Any text as the inside of a label's quotes.
pub fn escape_label(text: &str) -> String {
    printable(&text.replace('\\', r"\\")).replace('\\', r"\\").replace('"', "\\\"")
}

fn labels(series: &Series) -> String {
    let (direction, service, endpoint) = &series.key;
    let direction = match direction {
        Direction::Inbound => "inbound",
        Direction::Outbound => "outbound",
        Direction::Relayed => "relayed",
    };
    let (service, endpoint) = (escape_label(service), escape_label(endpoint));
    format!(r#"direction="{direction}",service="{service}",endpoint="{endpoint}""#)
}

impl Stats {
    /// The counters in Prometheus's text format.
    pub fn to_prometheus(&self) -> String {
        let mut text = String::new();
        _ = self.write(&mut text);
        text
    }

    fn write(&self, text: &mut String) -> fmt::Result {
        let all = Vec::from_iter(self.used().into_iter().map(|series| (labels(series), series)));
        let mut family = |name: &str, kind, help, lines: &dyn Fn(&str, &Series) -> Vec<String>| {
            writeln!(text, "# HELP tchannel_{name} {help}\n# TYPE tchannel_{name} {kind}")?;
            let mut lines = all.iter().flat_map(|(labels, series)| lines(labels, series));
            lines.try_for_each(|line| writeln!(text, "tchannel_{name}{line}"))
        };
        family("calls_total", "counter", "Calls that have ended.", &|labels, series| {
            vec![format!("{{{labels}}} {}", series.latency.count)]
        })?;
        family("errors_total", "counter", "Calls that have failed.", &|labels, series| {
            series
                .errors()
                .map(|(code, count)| format!("{{{labels},code=\"{code}\"}} {count}"))
                .collect()
        })?;
        family("retries_total", "counter", "Attempts after a failure.", &|labels, series| {
            vec![format!("{{{labels}}} {}", series.retries)]
        })?;
        family("backups_total", "counter", "Backup requests.", &|labels, series| {
            vec![format!("{{{labels}}} {}", series.backups)]
        })?;
        family(
            "call_seconds",
            "histogram",
            "How long calls took.",
            &|labels, Series { latency, .. }| {
                let buckets = (6..=26).step_by(2).map(|power| {
                    let (limit, count) =
                        (f64::from(1 << power) / 1e6, latency.count_below(1 << power));
                    format!("_bucket{{{labels},le=\"{limit}\"}} {count}")
                });
                let totals = [
                    format!("_bucket{{{labels},le=\"+Inf\"}} {}", latency.count),
                    format!("_sum{{{labels}}} {}", latency.sum().as_secs_f64()),
                    format!("_count{{{labels}}} {}", latency.count),
                ];
                buckets.chain(totals).collect()
            },
        )
    }
}

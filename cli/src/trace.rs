//! `tchannel trace`.

use std::collections::{BTreeMap, HashMap};
use std::io::{self, BufWriter, Write};
use std::path::PathBuf;

use tchannel_core::text::printable;
use tchannel_reporter::v3::{SegmentObject, SpanObject};
use tchannel_rs::BoxError;

const BAR: i128 = 30;
/// Deeper spans are indented no further.
const MAX_INDENT: usize = 20;

/// Draw the traces in files that TCHANNEL_TRACE_FILE named, each as a waterfall
///
/// A line that is no segment is reported and left out, and the exit code is then 125.
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  TCHANNEL_TRACE_FILE=trace.jsonl python service.py\n  tchannel trace trace.jsonl"
)]
pub struct Options {
    /// Files with a segment on each line, or - for standard input
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// Draw only the trace with this id
    #[arg(long, value_name = "ID")]
    id: Option<String>,
}

pub fn run(options: &Options) -> Result<(), BoxError> {
    let (mut traces, mut faults) = (BTreeMap::<_, BTreeMap<_, _>>::new(), Vec::new());
    for path in &options.files {
        // A character that a full disk cut in two spoils one line.
        let text =
            tchannel_core::text::decode(&crate::input::bytes(path)?).unwrap_or_else(|lossy| lossy);
        for (number, line) in (1..).zip(text.lines()).filter(|(_, line)| !line.trim().is_empty()) {
            match serde_json::from_str::<SegmentObject>(line.trim_start_matches('\u{feff}')) {
                Ok(segment) if segment.spans.is_empty() => faults
                    .push(format!("{}:{number}: not a segment: it has no spans", path.display())),
                Ok(segment) => {
                    _ = traces
                        .entry(segment.trace_id.clone())
                        .or_default()
                        .insert(segment.trace_segment_id.clone(), segment)
                }
                Err(why) => {
                    faults.push(format!("{}:{number}: not a segment: {why}", path.display()))
                }
            }
        }
    }
    traces.retain(|id, _| options.id.as_ref().is_none_or(|wanted| wanted == id));
    let mut traces =
        Vec::from_iter(traces.iter().map(|(id, segments)| (id, rows(segments.values()))));
    traces.sort_by_key(|(_, rows)| rows[0].span.start_time);
    let mut out = BufWriter::new(io::stdout().lock());
    for (at, (id, rows)) in traces.iter().enumerate() {
        write!(out, "{}", if at > 0 { "\n" } else { "" })?;
        draw(&mut out, id, rows)?;
    }
    out.flush()?;
    match (faults.first(), &options.id) {
        (Some(first), _) if faults.len() > 1 => {
            Err(format!("{first} (and {} more lines)", faults.len() - 1).into())
        }
        (Some(only), _) => Err(only.as_str().into()),
        (None, Some(id)) if traces.is_empty() => Err(format!("there is no trace {id:?}").into()),
        (None, None) if traces.is_empty() => Err("there are no traces".into()),
        _ => Ok(()),
    }
}

#[derive(Clone, Copy)]
struct Row<'a> {
    segment: &'a SegmentObject,
    span: &'a SpanObject,
    depth: usize,
}

/// Each span after its parent, and siblings by their start. One whose parent is missing is a root.
fn rows<'a>(segments: impl Iterator<Item = &'a SegmentObject>) -> Vec<Row<'a>> {
    let mut all =
        Vec::from_iter(segments.flat_map(|segment| {
            segment.spans.iter().map(move |span| Row { segment, span, depth: 0 })
        }));
    all.sort_by_key(|row| row.span.start_time);
    let places: HashMap<_, _> = (0..)
        .zip(&all)
        .map(|(at, row)| ((&row.segment.trace_segment_id, row.span.span_id), at))
        .collect();
    let (mut children, mut roots) = (vec![Vec::new(); all.len()], Vec::new());
    for (at, Row { segment, span, .. }) in all.iter().enumerate() {
        let parent = match span.refs.first().filter(|_| span.parent_span_id < 0) {
            Some(reference) => (&reference.parent_trace_segment_id, reference.parent_span_id),
            None => (&segment.trace_segment_id, span.parent_span_id),
        };
        places.get(&parent).map_or(&mut roots, |parent: &usize| &mut children[*parent]).push(at);
    }
    // Spans that are each other's parents are under no root, and come last.
    let starts = roots.into_iter().chain(0..all.len());
    let (mut stack, mut seen, mut rows) =
        (Vec::from_iter(starts.rev().map(|at| (at, 0))), vec![false; all.len()], Vec::new());
    while let Some((at, depth)) = stack.pop() {
        if !std::mem::replace(&mut seen[at], true) {
            rows.push(Row { depth, ..all[at] });
            stack.extend(children[at].iter().rev().map(|child| (*child, depth + 1)));
        }
    }
    rows
}

fn draw(out: &mut impl Write, id: &str, rows: &[Row<'_>]) -> io::Result<()> {
    let times = |row: &Row<'_>| {
        (i128::from(row.span.start_time), i128::from(row.span.end_time.max(row.span.start_time)))
    };
    let start = rows.iter().map(|row| times(row).0).min().unwrap_or(0);
    let total = rows.iter().map(|row| times(row).1).max().unwrap_or(0) - start;
    writeln!(out, "trace {}, {total} ms, {} spans", printable(id), rows.len())?;
    for row @ Row { segment, span, depth } in rows {
        let (from, to) = times(row);
        let left = ((from - start) * BAR / total.max(1)).min(BAR - 1);
        let right = if total == 0 { BAR } else { ((to - start) * BAR / total).max(left + 1) };
        let bar = String::from_iter(
            (0..BAR).map(|at| if (left..right).contains(&at) { '█' } else { '·' }),
        );
        let mut label = match span.span_type {
            0 => format!("{}: {}", segment.service, span.operation_name),
            1 => format!("{} calls {} at {}", segment.service, span.operation_name, span.peer),
            _ => format!("{} ({})", span.operation_name, segment.service),
        };
        if span.is_error {
            let why =
                span.logs.iter().flat_map(|log| &log.data).find(|field| field.key == "message");
            label.extend([" FAILED ", why.map_or("", |field| &field.value)]);
        }
        writeln!(
            out,
            "{bar} {:>6} ms  {}{}",
            to - from,
            "  ".repeat(MAX_INDENT.min(*depth)),
            printable(&label)
        )?;
    }
    Ok(())
}

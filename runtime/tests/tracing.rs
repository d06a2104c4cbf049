//! Tracing is the whole process's, so it has a test program of its own.

use serde_json::Value;
use tchannel_rs::tracing::{self, Span, Sw8};
use tchannel_rs::{Channel, Request, Response};

#[tokio::test]
async fn spans_end_when_they_are_dropped_and_closing_reports_them() {
    let mut options = tracing::options().unwrap();
    let file = std::env::temp_dir().join(format!("tchannel-trace-{}", std::process::id()));
    (options.file, options.flush_timeout) = (file.clone(), std::time::Duration::from_secs(30));
    tracing::configure(options).unwrap();
    let channel = Channel::new("svc").unwrap();
    let handler = |request: Request| async move {
        let query = request.context.span().exit("query", "db:1");
        Ok(Response::new(query.inject().remove(0).1))
    };
    channel.raw().register("inner", handler).unwrap();
    let (peer, root) = (channel.listen("").await.unwrap(), Span::default().child("root"));
    let response = channel.raw().call("svc", "inner", "").peer(&peer).span(&root).await.unwrap();
    let text = str::from_utf8(&response.body).unwrap();
    let header: Sw8 = text.parse().unwrap();
    assert_eq!(
        (Some(&*header.trace_id), &*header.service, header.span_id),
        (root.trace_id(), "svc", 1)
    );
    assert_eq!(header.format().unwrap(), text);
    drop(root);
    channel.close().await;

    let lines = std::fs::read_to_string(&file).unwrap();
    std::fs::remove_file(file).unwrap();
    let segments = lines.lines().map(|line| line.parse::<Value>().unwrap());
    let names =
        segments.flat_map(|segment| [0, 1].map(|at| segment["spans"][at]["operationName"].clone()));
    assert_eq!(Vec::from_iter(names), ["inner", "query", "root", "inner"]);
}

//! Streams over real sockets. Those across languages, HTTP and the 2 GiB one are in `interop/`.

use std::time::Duration;

use futures_util::{StreamExt, stream};
use tchannel_rs::*;
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};

fn endless() -> Body {
    Body::from_stream(stream::repeat(Ok::<_, Error>(Bytes::from(vec![0; 10_000]))))
}

/// A server, its client, and the requests to `endless` with their bodies.
async fn fixture() -> (Channel, Channel, UnboundedReceiver<Request<Body>>) {
    let (server, (keep, kept)) = (Channel::new("svc").unwrap(), unbounded_channel());
    let serve = move |request| {
        keep.send(request).unwrap();
        async { Ok(Response::new(endless())) }
    };
    server.raw().register_stream("endless", serve).unwrap();
    let client = Channel::builder("client").peers([server.listen("").await.unwrap()]);
    (server, client.build().unwrap(), kept)
}

#[tokio::test]
async fn dropping_the_response_cancels_the_call() {
    let (_server, client, mut kept) = fixture().await;
    let upload = Body::from_stream(stream::pending::<Result<Bytes, Error>>());
    let response = client.raw().stream("svc", "endless", upload).await.unwrap();
    let error = response.body.to_bytes(50_000).await.unwrap_err();
    assert!(error.to_string().contains("longer than 50000 bytes"));
    let request = kept.recv().await.unwrap();
    request.context.cancelled().await;
    assert!(request.body.to_bytes(1).await.is_err());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_failing_or_panicking_request_body_fails_the_call() {
    let (_server, client, _kept) = fixture().await;
    for panics in [false, true] {
        let chunks = stream::once(async move {
            tokio::time::sleep(Duration::from_millis(20)).await;
            assert!(!panics, "disk full");
            Err::<Bytes, _>("disk full")
        });
        let call = client.raw().stream("svc", "endless", Body::from_stream(chunks));
        let error = async { call.await?.body.to_bytes(usize::MAX).await }.await.unwrap_err();
        assert!(error.kind() == ErrorKind::Cancelled && error.to_string().contains("disk full"));
    }
}

#[tokio::test]
async fn a_request_body_that_is_dropped_does_not_hold_up_its_sender() {
    let (_server, client, mut kept) = fixture().await;
    let (sent, mut all_sent) = unbounded_channel();
    let last = stream::once(async move { sent.send(()).map(|()| Bytes::new()) });
    let upload = endless().take(5000).map(|chunk| Ok(chunk.unwrap())).chain(last);
    let _response = client.raw().stream("svc", "endless", Body::from_stream(upload)).await.unwrap();
    drop(kept.recv().await);
    all_sent.recv().await.unwrap();
}

#[tokio::test]
async fn a_stream_ends_with_a_parent_on_another_channel() {
    let (_server, client, mut kept) = fixture().await;
    let outer = client.raw().stream("svc", "endless", "").await.unwrap();
    let parent = kept.recv().await.unwrap().context;
    let inner = client.raw().stream("svc", "endless", "").parent(&parent).await.unwrap();
    drop(outer);
    let error = inner.body.filter_map(async |chunk| chunk.err()).boxed().next().await.unwrap();
    assert_eq!(error.kind(), ErrorKind::Cancelled);
}

#[tokio::test]
async fn json_cannot_be_streamed() {
    let channel = Channel::new("svc").unwrap();
    let refused = channel.scheme("json").register_stream("a", |_| async { Ok(Response::new("")) });
    assert!(refused.unwrap_err().to_string().contains("cannot be streamed"));
}

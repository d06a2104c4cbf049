//! The Rust API over real sockets. Calls across languages are in `interop/`.

use std::time::Duration;

use futures_util::TryFutureExt;
use serde::Deserialize;
use serde_json::{Value, json};
use tchannel_rs::*;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};
use tokio::sync::oneshot;

const LONG: Duration = Duration::from_secs(60);

struct Fixture {
    server: Channel,
    client: Channel,
    address: String,
    /// Requests to `hold`, each answered when its sender is used.
    held: UnboundedReceiver<(Context, oneshot::Sender<()>)>,
}

async fn fixture() -> Fixture {
    let server = Channel::new("svc").unwrap();
    let echo =
        |request: Request| async { Ok(Response::new(request.body).with_headers(request.headers)) };
    server.raw().register("echo", echo).unwrap();
    let (hold, held) = unbounded_channel();
    let hold = move |request: Request| {
        let (release, released) = oneshot::channel();
        hold.send((request.context, release)).unwrap();
        async { Ok(released.await.map(|()| Response::new("released"))?) }
    };
    server.raw().register("hold", hold).unwrap();
    let address = server.listen("").await.unwrap();
    let client = Channel::builder("client").peers([&address]).build().unwrap();
    Fixture { server, client, address, held }
}

#[track_caller]
fn assert_error<T: std::fmt::Debug>(result: Result<T, Error>, kind: ErrorKind, text: &str) {
    let error = result.unwrap_err();
    assert!(error.kind() == kind && error.to_string().contains(text), "{error:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn many_calls_of_all_sizes_get_their_own_answers() {
    let fixture = fixture().await;
    let tasks = (0..2000usize).map(|index| {
        let body = Bytes::from(vec![index as u8; if index % 100 == 0 { 3_000_000 } else { index }]);
        let call = fixture.client.raw().call("svc", "echo", body.clone()).into_future();
        tokio::spawn(async move { assert!(call.await.unwrap().body == body) })
    });
    for task in tasks.collect::<Vec<_>>() {
        task.await.unwrap();
    }
}

#[tokio::test]
async fn json_is_typed_and_a_wrong_body_is_a_bad_request() {
    #[derive(Deserialize)]
    struct Person {
        name: String,
    }
    let Fixture { server, client, .. } = fixture().await;
    let greet = |request: JsonRequest<Person>| async move {
        match request.body.name.as_str() {
            "" => Err(Error::json_application(Response::new(json!({"type": "nameless"}))).into()),
            name => Ok(Response::new(format!("hello {name}")).with_headers(request.headers)),
        }
    };
    server.json().for_service("greeter").register("greet", greet).unwrap();
    let call = |body: Value| client.json().call::<String>("greeter", "greet", &body);

    let response = call(json!({"name": "Ada"})).header("k", "v").await.unwrap();
    assert_eq!((response.body.as_str(), response.headers["k"].as_str()), ("hello Ada", "v"));
    assert_error(call(json!({})).await, ErrorKind::BadRequest, "missing field `name`");
    let failure = call(json!({"name": ""})).await.unwrap_err();
    assert_eq!(failure.response().unwrap().body, r#"{"type":"nameless"}"#);
    let mistyped = client.json().call::<u8>("greeter", "greet", &json!({"name": "Ada"})).await;
    assert_error(mistyped, ErrorKind::Unexpected, "expected u8");
}

#[tokio::test]
async fn a_handler_that_fails_or_panics_ends_only_its_call() {
    let Fixture { server, client, .. } = fixture().await;
    let handler = |request: Request| async move {
        match request.context.endpoint() {
            "busy" => Err(Error::new(ErrorKind::Busy, "later").into()),
            "parse" => Ok(Response::new("x".parse::<u8>()?.to_string())),
            other => panic!("no {other}"),
        }
    };
    server.raw().register_fallback(handler).unwrap();
    let call = |endpoint| client.raw().call("svc", endpoint, "");
    assert_error(call("busy").await, ErrorKind::Busy, "later");
    assert_error(call("parse").await, ErrorKind::Unexpected, "svc::parse failed: invalid digit");
    assert_error(call("luck").await, ErrorKind::Unexpected, "panic: no luck");
    call("echo").await.unwrap();

    let inner = client.clone();
    let relay = move |_| inner.raw().call("svc", "busy", "").into_future().err_into();
    server.raw().register("relay", relay).unwrap();
    assert_error(call("relay").await, ErrorKind::Unexpected, "svc::relay failed: later");
}

#[tokio::test]
async fn dropping_a_call_or_its_deadline_drops_the_handler() {
    let Fixture { client, mut held, server: _server, .. } = fixture().await;
    let call =
        client.raw().call("svc", "hold", "").caller("me").transport_header("sk", "7").into_future();
    let (context, mut release) = held.recv().await.unwrap();
    assert_eq!(
        (context.caller(), context.transport_headers().collect()),
        ("me", vec![("sk", "7")])
    );
    drop(call);
    release.closed().await;
    assert!(context.is_cancelled());

    let timed_out = client.raw().call("svc", "hold", "").timeout(Duration::from_millis(300)).await;
    assert_eq!(timed_out.unwrap_err().kind(), ErrorKind::Timeout);
    held.recv().await.unwrap().1.closed().await;
}

#[tokio::test]
async fn a_child_on_any_channel_inherits_deadline_and_cancellation() {
    let (mut outer, mut inner) = (fixture().await, fixture().await);
    for channel in [&outer.server, &inner.client] {
        let call = outer
            .client
            .raw()
            .call("svc", "hold", "")
            .timeout(Duration::from_secs(20))
            .into_future();
        let (parent, _release) = outer.held.recv().await.unwrap();
        let child = channel
            .raw()
            .call("svc", "hold", "")
            .peer(&inner.address)
            .timeout(LONG)
            .parent(&parent);
        let child = tokio::spawn(child.into_future());
        let (nested, _release) = inner.held.recv().await.unwrap();
        assert!(nested.deadline() < parent.deadline() + Duration::from_secs(10));
        drop(call);
        assert_eq!(child.await.unwrap().unwrap_err().kind(), ErrorKind::Cancelled);
        nested.cancelled().await;
    }
}

#[tokio::test]
async fn a_server_calls_back_a_client_that_does_not_listen() {
    let Fixture { server, client, mut held, .. } = fixture().await;
    client.raw().register("who", |_| async { Ok(Response::new("client")) }).unwrap();
    let _call = client.raw().call("svc", "hold", "").into_future();
    let (context, _release) = held.recv().await.unwrap();
    assert_eq!(
        server.raw().call("client", "who", "").peer(context.peer()).await.unwrap().body,
        "client"
    );
}

#[tokio::test]
async fn close_drains_and_a_restarted_server_is_found_again() {
    let Fixture { server, client, address, mut held } = fixture().await;
    let running = client.raw().call("svc", "hold", "").into_future();
    let (_, release) = held.recv().await.unwrap();
    let check = async {
        assert_error(client.raw().call("svc", "echo", "").await, ErrorKind::Declined, "draining");
        release.send(()).unwrap();
        assert_eq!(running.await.unwrap().body, "released");
    };
    tokio::join!(biased; server.close(), check);
    assert_error(server.ping(&address, LONG).await, ErrorKind::Declined, "closed");
    assert_error(client.ping(&address, LONG).await, ErrorKind::Network, "cannot connect");

    let restarted = Channel::new("svc").unwrap();
    restarted.listen(&address).await.unwrap();
    client.ping(&address.replace("127.0.0.1", "localhost"), LONG).await.unwrap();
    client.ping(&address, LONG).await.unwrap();
}

#[tokio::test]
async fn a_draining_channel_refuses_to_listen() {
    let Fixture { client, mut held, server: _server, .. } = fixture().await;
    let running = client.raw().call("svc", "hold", "").into_future();
    let (_, release) = held.recv().await.unwrap();
    let check = async {
        assert_error(client.listen("").await, ErrorKind::Declined, "the channel is closed");
        assert_eq!(client.host_port(), None);
        release.send(()).unwrap();
        assert_eq!(running.await.unwrap().body, "released");
    };
    tokio::join!(biased; client.close(), check);
    assert_error(client.listen("").await, ErrorKind::Declined, "the channel is closed");
}

/// A named pipe stands in for a file system that hangs: reading lasts while the writer stays open.
#[test]
fn a_peer_file_that_hangs_blocks_no_other_lookup_nor_closing_nor_the_runtime() {
    let folder = std::path::Path::new(env!("CARGO_TARGET_TMPDIR"))
        .join(format!("lookups-{}", std::process::id()));
    let (hung, good) = (folder.join("hung"), folder.join("good"));
    std::fs::create_dir_all(&folder).unwrap();
    assert!(std::process::Command::new("mkfifo").arg(&hung).status().unwrap().success());

    let mut runtime = tokio::runtime::Builder::new_multi_thread();
    let runtime = runtime.enable_all().max_blocking_threads(1).build().unwrap();
    let Fixture { client, address, server, .. } = runtime.block_on(fixture());
    client.set_peers(Some("hung"), [format!("file://{}", hung.display())]).unwrap();
    // This returns once the lookup has opened the other end.
    let _writer = std::fs::File::create(&hung).unwrap();
    std::fs::write(&good, format!("[{:?}]", address.replace("127.0.0.1", "localhost"))).unwrap();
    client.set_peers(Some("svc"), [format!("file://{}", good.display())]).unwrap();
    runtime.block_on(async {
        assert_eq!(client.raw().call("svc", "echo", "found").await.unwrap().body, "found");
        client.close().await;
        server.close().await;
    });

    let (dropped, observed) = std::sync::mpsc::channel();
    std::thread::spawn(move || {
        drop(runtime);
        dropped.send(())
    });
    assert_eq!(observed.recv_timeout(LONG), Ok(()));
    std::fs::remove_dir_all(folder).unwrap();
}

#[tokio::test]
async fn garbage_gets_an_error_frame_and_then_the_end_of_the_stream() {
    let fixture = fixture().await;
    let mut socket = tokio::net::TcpStream::connect(&fixture.address).await.unwrap();
    socket.write_all(b"GET / HTTP/1.1\r\n\r\n").await.unwrap();
    let mut answer = Vec::new();
    socket.read_to_end(&mut answer).await.unwrap();
    assert!(
        answer[2] == 0xff && answer.ends_with(b"speaks HTTP, not TChannel, TTHeader or Thrift")
    );
    fixture.client.raw().call("svc", "echo", "").await.unwrap();
}

#[tokio::test]
async fn misuse_is_an_error() {
    let Fixture { server, client, address, .. } = fixture().await;
    assert_error(
        Channel::builder("a").max_inbound_calls(0).build(),
        ErrorKind::BadRequest,
        "max_inbound_calls",
    );
    assert_error(server.listen("").await, ErrorKind::BadRequest, "listens already");
    assert_error(client.listen(&address).await, ErrorKind::Network, "in use");
    assert_error(server.raw().call("svc", "echo", "").await, ErrorKind::NoPeer, "no peer");
    let outside = std::thread::spawn(|| Channel::new("a")).join().unwrap();
    assert_error(outside, ErrorKind::Unexpected, "tokio runtime");
}

/// Has the handler `mixed` answer at once until it shares a task, and then holds one request with it.
async fn hold_after_quick_answers(fixture: &Fixture) -> ResponseFuture {
    let call = |body| fixture.client.raw().call("svc", "mixed", body).timeout(LONG).into_future();
    for _ in 0..2000 {
        call("").await.unwrap();
    }
    call("hold")
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_quick_handler_that_blocks_after_all_holds_up_no_other_request() {
    let (fixture, gate) = (fixture().await, std::sync::Arc::new(std::sync::Barrier::new(2)));
    let held = gate.clone();
    let mixed = move |request: Request| {
        if request.body == "hold" {
            tokio::task::block_in_place(|| held.wait());
        }
        async { Ok(Response::new("done")) }
    };
    fixture.server.raw().register("mixed", mixed).unwrap();
    // On one task, so that both requests are likely to arrive in one read.
    let calls = tokio::spawn(async move {
        let held = hold_after_quick_answers(&fixture).await;
        let behind = fixture.client.raw().call("svc", "mixed", "").await;
        tokio::task::block_in_place(|| gate.wait());
        (held.await.unwrap().body, behind.unwrap().body)
    });
    assert_eq!(calls.await.unwrap(), ("done".into(), "done".into()));
}

#[tokio::test]
async fn a_quick_handler_that_waits_after_all_is_dropped_with_its_call() {
    let (fixture, (started, mut starts)) = (fixture().await, unbounded_channel());
    let mixed = move |request: Request| {
        let started = started.clone();
        async move {
            if request.body == "hold" {
                let (_alive, dropped) = oneshot::channel::<()>();
                started.send(dropped).unwrap();
                std::future::pending::<()>().await;
            }
            Ok(Response::new(""))
        }
    };
    fixture.server.raw().register("mixed", mixed).unwrap();
    let held = hold_after_quick_answers(&fixture).await;
    let dropped = starts.recv().await.unwrap();
    drop(held);
    assert!(tokio::time::timeout(LONG / 2, dropped).await.unwrap().is_err());
}

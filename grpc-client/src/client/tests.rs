//! The client against a scripted HTTP/2 server, over an in-memory pipe.

use hyper::Response;
use hyper::header::{HeaderName, HeaderValue};
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream, duplex};

use super::*;
use crate::framing::encode;

type Headers = &'static [(&'static str, &'static str)];

const OK: Headers = &[("grpc-status", "0")];
const DENIED: Headers = &[("grpc-status", "7"), ("grpc-message", "no entry")];
/// The protobuf string `hi` in its frame.
const HI: &[u8] = b"\0\0\0\0\x04\x0a\x02hi";

/// What the server sends after a response's headers and data.
#[derive(Clone, Copy)]
enum End {
    Trailers(Headers),
    /// The stream ends without trailers.
    Bare,
    /// The stream stays open.
    Never,
}

#[derive(Clone, Copy)]
struct Script {
    http_status: u16,
    headers: Headers,
    chunks: &'static [&'static [u8]],
    end: End,
}

fn reply(chunks: &'static [&'static [u8]], end: End) -> Script {
    Script { http_status: 200, headers: &[], chunks, end }
}

fn trailers_only(headers: Headers) -> Script {
    Script { headers, ..reply(&[], End::Bare) }
}

fn header_map(headers: Headers) -> HeaderMap {
    let parse = |(name, value)| (HeaderName::from_static(name), HeaderValue::from_static(value));
    headers.iter().copied().map(parse).collect()
}

async fn connect(keepalive: Option<Keepalive>) -> (Client, DuplexStream) {
    let (near, far) = duplex(4096);
    let (base_url, metadata) = ("http://server/base".into(), header_map(&[("token", "secret")]));
    let settings = Settings { base_url, metadata, max_message_len: 4, keepalive };
    (Client::handshake(near, settings).await.unwrap(), far)
}

/// A client whose server answers every request by `script`.
async fn scripted(script: Script) -> Client {
    let (client, socket) = connect(None).await;
    tokio::spawn(async move {
        let mut connection = h2::server::handshake(socket).await.unwrap();
        let mut open = Vec::new();
        while let Some(Ok((request, mut respond))) = connection.accept().await {
            let mut head = Response::builder().status(script.http_status).body(()).unwrap();
            *head.headers_mut() = header_map(script.headers);
            let headers_only = script.chunks.is_empty() && matches!(script.end, End::Bare);
            let mut stream = respond.send_response(head, headers_only).unwrap();
            for chunk in script.chunks {
                stream.send_data(Bytes::from_static(chunk), false).unwrap();
            }
            match script.end {
                End::Trailers(trailers) => stream.send_trailers(header_map(trailers)).unwrap(),
                End::Bare if !headers_only => stream.send_data(Bytes::new(), true).unwrap(),
                End::Bare | End::Never => {}
            }
            open.push((request, stream));
        }
    });
    client
}

async fn call(client: &Client) -> Result<String, Error> {
    client.call("/a.B/C", Bytes::from_static(HI)).await
}

#[tokio::test]
async fn a_request_has_its_path_headers_and_frames() {
    let (client, socket) = connect(None).await;
    let body = encode(["hi", "hi"].map(String::from)).unwrap();
    tokio::spawn(async move { client.call::<()>("/a.B/C", body).await });
    let mut connection = h2::server::handshake(socket).await.unwrap();
    let (request, _respond) = connection.accept().await.unwrap().unwrap();
    tokio::spawn(async move { connection.accept().await });

    let (head, mut body) = request.into_parts();
    assert_eq!(format!("{} {}", head.method, head.uri), "POST http://server/base/a.B/C");
    let sent = ["content-type", "te", "token"].map(|name| &head.headers[name]);
    assert_eq!(sent, ["application/grpc", "trailers", "secret"]);
    let mut received = Vec::new();
    while let Some(chunk) = body.data().await {
        received.extend(chunk.unwrap());
    }
    assert_eq!(received, HI.repeat(2));
}

#[tokio::test]
async fn each_kind_of_response_gives_its_message_or_its_error() {
    let ok = End::Trailers(OK);
    for (script, expected) in [
        (reply(&[HI], ok), Ok("hi")),
        (reply(&[b"\0\0", b"\0\0\x04\x0a", b"", b"\x02hi"], ok), Ok("hi")),
        (reply(&[], ok), Ok("")),
        (trailers_only(OK), Ok("")),
        (trailers_only(DENIED), Err("gRPC status 7: no entry")),
        (trailers_only(&[("grpc-status", "12")]), Err("gRPC status 12: ")),
        (reply(&[HI], End::Trailers(DENIED)), Err("gRPC status 7: no entry")),
        // The status explains a broken message better than the decoder can.
        (reply(&[b"\0\0\0\0\x04\x0a"], End::Trailers(DENIED)), Err("gRPC status 7: no entry")),
        (reply(&[b"\0\0\0\0\x01\xff"], End::Trailers(DENIED)), Err("gRPC status 7: no entry")),
        (reply(&[HI], End::Bare), Err("the answer ended without a gRPC status")),
        (reply(&[HI], End::Trailers(&[("a", "b")])), Err("the answer ended without a gRPC status")),
        (reply(&[b"\0\0\0\0\x04\x0a"], ok), Err("the answer ended in the middle of a message")),
        (reply(&[HI, HI], End::Never), Err("the answer has more than one message")),
        (reply(&[b"\0\0\0\0\x05"], End::Never), Err("a message has 5 bytes, and the limit is 4")),
        (Script { http_status: 502, ..reply(&[HI], ok) }, Err("HTTP status 502 Bad Gateway")),
    ] {
        let outcome = call(&scripted(script).await).await.map_err(|error| error.to_string());
        assert_eq!(outcome.as_deref().map_err(String::as_str), expected);
    }
}

#[tokio::test]
async fn invalid_protobuf_fails_the_call_but_not_the_connection() {
    let client = scripted(reply(&[b"\0\0\0\0\x03\x0a\x01\xff"], End::Trailers(OK))).await;
    assert!(matches!(call(&client).await, Err(Error::Decode(_))));
    assert_eq!(client.call::<Vec<u8>>("/a.B/C", Bytes::new()).await.unwrap(), b"\xff");
}

#[tokio::test]
async fn a_stream_gives_its_messages_before_its_status() {
    for end in [End::Trailers(OK), End::Trailers(DENIED), End::Never] {
        let client = scripted(reply(&[HI, HI], end)).await;
        let mut stream = client.call_streaming("/a.B/C", Bytes::new()).await.unwrap();
        for _ in 0..2 {
            assert_eq!(stream.message::<String>().await.unwrap().unwrap(), "hi");
        }
        match end {
            End::Trailers(OK) => assert_eq!(stream.message::<String>().await.unwrap(), None),
            End::Trailers(_) => {
                let ended = stream.message::<String>().await;
                assert!(matches!(ended, Err(Error::Status(status)) if status.is_access_denied()));
            }
            _ => {}
        }
    }
}

#[tokio::test]
async fn a_server_that_speaks_http_1_gives_no_response() {
    let (client, mut socket) = connect(None).await;
    socket.write_all(b"HTTP/1.1 400 Bad Request\r\n\r\n").await.unwrap();
    assert!(matches!(call(&client).await, Err(Error::NoResponse(_))));
}

#[tokio::test]
async fn an_unanswered_ping_fails_the_call() {
    let moment = Duration::from_millis(1);
    let (client, _silent) = connect(Some(Keepalive { interval: moment, timeout: moment })).await;
    assert!(matches!(call(&client).await, Err(Error::NoResponse(_))));
}

#[tokio::test]
async fn dropping_the_client_closes_the_socket() {
    let (client, mut socket) = connect(None).await;
    drop(client);
    let mut received = Vec::new();
    socket.read_to_end(&mut received).await.unwrap();
    assert!(received.starts_with(b"PRI * HTTP/2.0"));
}

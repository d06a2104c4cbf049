//! The endpoints and commands whose bodies are streams.

use std::time::Duration;

use futures_util::stream;
use tchannel_rs::thrift::Protocol::Binary;
use tchannel_rs::*;

use crate::IDL;

pub fn serve(channel: &Channel) -> Result<(), Error> {
    channel.raw().register_stream("mirror", |request| async {
        Ok(Response::new(request.body).with_headers(request.headers))
    })?;
    channel.raw().register_stream("broken", |_| async {
        let chunks = [Ok(vec![0]), Err(Error::new(ErrorKind::Busy, "try later"))];
        Ok(Response::new(Body::from_stream(stream::iter(chunks))))
    })?;
    channel.thrift().register_stream("SimpleService", "Mirror", |request| async {
        Ok(Response::new(request.body))
    })?;
    channel.http().for_service("web").register(|request| async {
        let line = format!("{} {}", request.method(), request.uri());
        let mut response = http::Response::builder().status(201).header("x-line", line);
        for value in request.headers().get_all("x-a") {
            response = response.header("x-a", value);
        }
        Ok(response.body(request.into_body())?)
    })
}

pub async fn run(channel: &Channel, words: &[&str]) -> Result<Response, Error> {
    let number = |word: &str| word.parse::<usize>().unwrap();
    let millis = |word: &str| Duration::from_millis(word.parse().unwrap());
    let mut right = 0;
    let headers = match *words {
        ["stream", peer, endpoint, timeout, count, pause] => {
            let pattern = Bytes::from_iter((0..100_400).map(|at| (at % 251) as u8));
            let chunks = std::iter::repeat_n(Ok::<_, Error>(pattern.clone()), number(count));
            let call =
                channel.raw().stream("peer", endpoint, Body::from_stream(stream::iter(chunks)));
            let mut response = call.headers("h").peer(peer).timeout(millis(timeout)).await?;
            let mut pause_at = 0;
            while let Some(chunk) = response.body.chunk().await? {
                if right >= pause_at {
                    pause_at += 1 << 28;
                    tokio::time::sleep(millis(pause)).await;
                }
                right += if pattern[right % 251..].starts_with(&chunk) { chunk.len() } else { 0 };
            }
            response.headers
        }
        ["items", peer, count] => {
            let data = |at| {
                IDL.to_thrift("Data", format!(r#"{{"b1":true,"s2":"item","i3":{at}}}"#), Binary)
            };
            let items = Body::from_stream(stream::iter((0..number(count)).map(data)));
            let call = channel.thrift().stream("peer", "SimpleService", "Mirror", items);
            let mut response = call.peer(peer).await?;
            while let Some(item) = response.body.chunk().await? {
                let item = IDL.to_thrift("Data", IDL.to_json("Data", &item, Binary)?, Binary)?;
                right += usize::from(item == data(right)?);
            }
            Bytes::new()
        }
        ["http", peer, method, url, body] => {
            let request = http::Request::builder().method(method).uri(url);
            let request = request.header("x-a", "1").header("x-a", "2");
            let request = request.body(hex::decode(&body[1..]).unwrap()).unwrap();
            let call = channel.http().call("web", request).endpoint("http").peer(peer);
            let (head, body) = call.await?.into_parts();
            let [values, line] = ["x-a", "x-line"].map(|name| {
                Vec::from_iter(head.headers.get_all(name).iter().map(|v| v.to_str().unwrap()))
                    .join("+")
            });
            let summary = format!("{} {values} {line}", head.status.as_u16());
            return Ok(Response::new(body.to_bytes(usize::MAX).await?).with_headers(summary));
        }
        _ => panic!("unknown command {words:?}"),
    };
    Ok(Response::new(right.to_string().into()).with_headers(headers))
}

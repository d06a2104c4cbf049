//! Our Rust front end, on tokio's default runtime. ../../run.py has the contract.

mod load;

use std::time::Duration;

use tchannel_rs::{BoxError, Bytes, Channel, Request, Response};

const TIMEOUT: Duration = Duration::from_secs(30);

/// A struct with one binary field, as generated code would write it.
fn encode(field: u8, data: &[u8]) -> Bytes {
    [&[11, 0, field][..], &(data.len() as u32).to_be_bytes(), data, &[0]].concat().into()
}

fn decode(field: u8, body: &Bytes) -> Result<Bytes, BoxError> {
    match **body {
        [11, 0, id, a, b, c, d, ref data @ .., 0]
            if id == field && u32::from_be_bytes([a, b, c, d]) as usize == data.len() =>
        {
            Ok(body.slice_ref(data))
        }
        _ => Err("not a struct with one binary field".into()),
    }
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let Some(address) = std::env::args().nth(2) else {
        let channel = Channel::new("echo")?;
        channel.raw().register("echo", |request: Request| async {
            Ok(Response::new(request.body).with_headers(request.headers))
        })?;
        channel.thrift().register("Echo", "echo", |request| async move {
            Ok(Response::new(encode(0, &decode(1, &request.body)?)))
        })?;
        println!("listening on {}", channel.listen("").await?);
        channel.closed().await;
        return Ok(());
    };
    let (peer, thrift) = match std::env::var("TTHEADER").as_deref() {
        Ok("multiplex") => (format!("ttheader://{address}?multiplex"), true),
        Ok("pooled") => (format!("ttheader://{address}"), true),
        _ => (address, false),
    };
    let channel = Channel::builder("echo").peers([peer]).call_timeout(TIMEOUT).build()?;
    load::run(move |body: Bytes| {
        let channel = channel.clone();
        async move {
            match thrift {
                true => decode(
                    0,
                    &channel
                        .thrift()
                        .call("echo", "Echo", "echo", encode(1, &body))
                        .await
                        .unwrap()
                        .body,
                )
                .unwrap(),
                false => channel.raw().call("echo", "echo", body).await.unwrap().body,
            }
        }
    })
    .await;
    Ok(())
}

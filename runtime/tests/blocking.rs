//! Handlers that give their worker away while they block.

use std::sync::{Arc, Barrier};

use tchannel_rs::{Channel, Request, Response};

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn more_handlers_than_workers_can_block_in_place() {
    const HANDLERS: usize = 100;
    let (channel, barrier) = (Channel::new("svc").unwrap(), Arc::new(Barrier::new(HANDLERS)));
    let meet = move |_: Request| {
        let barrier = Arc::clone(&barrier);
        async move {
            tokio::task::block_in_place(|| barrier.wait());
            Ok(Response::new(""))
        }
    };
    channel.raw().register("meet", meet).unwrap();
    let address = channel.listen("").await.unwrap();
    let client = Channel::new("client").unwrap();
    let call = |_| client.raw().call("svc", "meet", "").peer(&address).into_future();
    for answer in Vec::from_iter((0..HANDLERS).map(call)) {
        answer.await.unwrap();
    }
}

//! The listener of a channel with a `shutdown_delay`. `interop/test_shutdown.py` has the drain.

use std::time::Duration;

use tchannel_rs::Channel;
use tokio::net::TcpStream;

#[tokio::test]
async fn dropping_a_channel_closes_its_listener_despite_the_delay() {
    let hour = Duration::from_secs(3600);
    let channel = Channel::builder("svc").shutdown_delay(hour).build().unwrap();
    let address = channel.listen("").await.unwrap();
    assert!(tokio::time::timeout(Duration::from_millis(10), channel.close()).await.is_err());
    Channel::new("client").unwrap().ping(&address, hour).await.unwrap();

    drop(channel);
    let refused = async {
        while TcpStream::connect(&address).await.is_ok() {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(60), refused).await.expect("it still listens");
}

//! A service and its client in one process.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use tchannel_rs::{BoxError, Channel, JsonRequest, JsonResponse, Response};

#[derive(Serialize, Deserialize)]
struct Person {
    name: String,
}

#[derive(Serialize, Deserialize)]
struct Greeting {
    greeting: String,
}

async fn greet(request: JsonRequest<Person>) -> Result<JsonResponse<Greeting>, BoxError> {
    Ok(Response::new(Greeting { greeting: format!("Hello, {}!", request.body.name) }))
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let server = Channel::new("greeter")?;
    server.json().register("greet", greet)?;
    let address = server.listen("127.0.0.1:0").await?;

    let client = Channel::new("client")?;
    let call = client.json().call::<Greeting>("greeter", "greet", &Person { name: "Ada".into() });
    let response = call.peer(&address).timeout(Duration::from_secs(5)).await?;
    println!("{}", response.body.greeting);

    server.close().await;
    Ok(())
}

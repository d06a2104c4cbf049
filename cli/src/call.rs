//! `tchannel call`.

use tchannel_core::scheme::http::ResponseHead;
use tchannel_core::scheme::thrift::decode_headers;
use tchannel_core::text::printable;
use tchannel_rs::{BoxError, BusinessError};

use crate::client::{self, Client};
use crate::exit::Reported;
use crate::{health, output, request};

/// Make a call, and print the response's body
///
/// An application error, or an HTTP status from 400 on, is printed too, and the exit code is then 126.
#[derive(clap::Args)]
#[command(after_help = r#"Examples:
  tchannel call -p localhost:4040 echo echo '{"n": 1}'
  tchannel call -p localhost:4040 echo echo -r -f picture.png > copy.png
  tchannel call -p localhost:4040 kv KeyValue::get '{"key": "a"}'
  tchannel call -p ttheader://localhost:8888 -t kv.thrift kv KeyValue::get '{"key": "a"}'
  tchannel call -p localhost:4040 shop /items/7 --http GET
  tchannel call -P peers.json -t kv.thrift kv KeyValue::get '{"key": "a"}' --sk a"#)]
pub struct Options {
    #[command(flatten)]
    request: request::Options,
    /// The same as -j
    #[arg(long, group = "scheme")]
    json: bool,
    /// Check the service's health instead, as tcurl does
    #[arg(long, conflicts_with = "endpoint")]
    health: bool,
    /// Also print the response's headers, to standard error
    #[arg(long)]
    verbose: bool,
    #[command(flatten)]
    client: client::Options,
}

pub async fn run(mut options: Options) -> Result<(), BoxError> {
    let client = Client::new(options.client, &options.request.service)?;
    if options.health {
        return health::check(&client, false).await;
    }
    options.request.json_scheme |= options.json;
    let (call, method) = options.request.encode(&client).await?;
    let (response, mut failed) = match client.send(&call).await {
        Ok(response) => (response, false),
        Err(error) if error.business().is_some() => {
            let BusinessError { code, message, extra, .. } = error.business().unwrap_or_default();
            let fields = serde_json::json!({"code": code, "message": message, "extra": extra});
            output::json(&serde_json::json!({"businessError": fields}).to_string())?;
            return Err(Reported::APPLICATION_ERROR.into());
        }
        Err(error) => (error.response().cloned().ok_or(error)?, true),
    };

    let text = |bytes| printable(&String::from_utf8_lossy(bytes)).into_owned();
    let print_headers = |headers: Vec<_>| {
        headers.into_iter().for_each(|(key, value)| eprintln!("{}: {}", text(key), text(value)))
    };
    if call.scheme == "http" && !failed {
        let ResponseHead { status, reason, headers } = ResponseHead::decode(&response.headers)?;
        failed = status >= 400;
        if options.verbose || failed {
            eprintln!("{status} {}", text(reason));
        }
        options.verbose.then(|| print_headers(headers));
    } else if options.verbose && method.is_some() {
        print_headers(decode_headers(&response.headers)?);
    } else if options.verbose {
        eprintln!("{}", text(&response.headers));
    }
    match method {
        Some(method) => output::json(&method.decode(&response.body, failed)?)?,
        None if call.scheme == "json" => output::json(str::from_utf8(&response.body)?)?,
        None => output::bytes(&response.body)?,
    }
    if failed { Err(Reported::APPLICATION_ERROR.into()) } else { Ok(()) }
}

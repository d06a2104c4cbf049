//! The request that `call` and `bench` describe.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::PathBuf;

use serde_json::value::RawValue;
use tchannel_core::scheme::http::RequestHead;
use tchannel_core::scheme::thrift::encode_headers;
use tchannel_rs::{BoxError, Bytes};

use crate::client::{Client, Encoded};
use crate::input;
use crate::method::Method;

#[derive(clap::Args)]
#[group(id = "request")]
pub struct Options {
    /// The TChannel service
    pub service: String,
    /// The endpoint; for Thrift, Service::method; for HTTP, the URL
    pub endpoint: Option<String>,
    /// JSON, or with -r any text. For Thrift, an object of the arguments by name
    #[arg(group = "source")]
    body: Option<OsString>,
    /// The body, as tcurl takes it
    #[arg(short = '3', long = "body", alias = "arg3", value_name = "BODY", group = "source")]
    body_flag: Option<OsString>,
    /// Read the body from a file, or from standard input for -
    #[arg(short, long, group = "source")]
    file: Option<PathBuf>,
    /// The application headers: a JSON object of strings, or with -r any text
    #[arg(short = '2', long, aliases = ["head", "arg2"])]
    headers: Option<String>,
    /// Use the raw scheme
    #[arg(short, long, group = "scheme")]
    raw: bool,
    /// Use the HTTP scheme with this method. The body is any text
    #[arg(long, value_name = "METHOD", group = "scheme")]
    http: Option<String>,
    /// Use the JSON scheme, which is the default unless the endpoint has ::
    #[arg(short, short_alias = 'J', group = "scheme")]
    pub json_scheme: bool,
    /// Use Thrift with this IDL file, or with SERVICE.thrift in this folder. Without it, the server
    /// is asked for its IDL
    #[arg(short, long, value_name = "FILE", group = "scheme")]
    thrift: Option<PathBuf>,
    /// A folder to look for the IDL's includes in
    #[arg(short = 'I', long, value_name = "FOLDER")]
    include: Vec<PathBuf>,
    /// tcurl needs this for most IDL files; here they are read without it
    #[arg(long, hide = true)]
    no_strict: bool,
}

impl Options {
    /// The call, and its method if it is a Thrift one.
    pub async fn encode(self, client: &Client) -> Result<(Encoded, Option<Method>), BoxError> {
        let endpoint = self.endpoint.ok_or("an ENDPOINT must follow the SERVICE")?;
        let given = self.body.or(self.body_flag);
        if self.raw || self.http.is_some() {
            let body = self.file.as_deref().map(input::bytes).transpose()?;
            let body = body.or(given.map(OsString::into_encoded_bytes)).unwrap_or_default().into();
            let Some(method) = self.http else {
                let headers = self.headers.unwrap_or_default().into();
                return Ok((
                    Encoded { scheme: "raw", endpoint, headers, body, oneway: false },
                    None,
                ));
            };
            let headers = to_map(self.headers.as_deref())?;
            let headers = headers.iter().map(|(k, v)| (k.as_bytes(), v.as_bytes())).collect();
            let head = RequestHead { method: method.as_bytes(), url: endpoint.as_bytes(), headers };
            let headers = head.encode()?;
            return Ok((
                Encoded { scheme: "http", endpoint: String::new(), headers, body, oneway: false },
                None,
            ));
        }

        let given =
            given.map(OsString::into_string).transpose().map_err(|_| "the body is not UTF-8")?;
        let body = self
            .file
            .as_deref()
            .map(input::text)
            .transpose()?
            .or(given)
            .unwrap_or_else(|| "{}".into());
        serde_json::from_str::<&RawValue>(&body)
            .map_err(|why| format!("the body is not JSON (-r sends it raw): {why}"))?;
        let headers = to_map(self.headers.as_deref())?;
        if self.thrift.is_none() && (self.json_scheme || !endpoint.contains("::")) {
            let headers = Bytes::from(serde_json::to_vec(&headers)?);
            return Ok((
                Encoded { scheme: "json", endpoint, headers, body: body.into(), oneway: false },
                None,
            ));
        }
        let method = Method::find(client, &endpoint, self.thrift.as_deref(), &self.include).await?;
        Ok((method.encode(encode_headers(headers)?, &body)?, Some(method)))
    }
}

fn to_map(headers: Option<&str>) -> Result<BTreeMap<String, String>, String> {
    serde_json::from_str(headers.unwrap_or("{}"))
        .map_err(|why| format!("the headers are not a JSON object of strings: {why}"))
}

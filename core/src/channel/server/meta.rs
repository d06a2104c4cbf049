//! The `Meta` service, which every channel answers unless a handler takes its place. It owns the
//! IDL files that the channel's services have published.

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};

use serde_json::{Value, json};

use crate::channel::context::Context;
use crate::thrift::{self, Codec, Protocol, Schema};
use crate::{Args, Error, ErrorCode, Map, Name, Response, Scheme};

/// Health checkers call this service when they do not know the real one.
pub(super) const ANY_SERVICE: &str = "tchannel";
/// A request to `Meta` has a few bytes, and is decoded on the channel's own time.
const MAX_REQUEST: usize = 4096;

static META: LazyLock<Arc<Schema>> = LazyLock::new(|| {
    let read = |_: &_| Ok(include_bytes!("../meta.thrift").to_vec());
    Arc::new(Schema::load("meta.thrift".as_ref(), &[], &read).expect("meta.thrift is valid"))
});

impl Schema {
    /// The IDL of the `Meta` service.
    pub fn meta() -> Arc<Self> {
        Arc::clone(&META)
    }
}

/// What `Meta::thriftIDL` answers for one service.
#[derive(Debug, Default)]
struct Published {
    entry: String,
    files: BTreeMap<String, String>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Method {
    Health,
    Idl,
    Version,
}

impl Method {
    pub fn of(scheme: &Scheme, endpoint: &[u8]) -> Option<Self> {
        match endpoint {
            _ if *scheme != Scheme::THRIFT => None,
            b"Meta::health" => Some(Self::Health),
            b"Meta::thriftIDL" => Some(Self::Idl),
            b"Meta::versionInfo" => Some(Self::Version),
            _ => None,
        }
    }
}

/// Whether a request to `Meta::health` is about taking traffic, and not just about the process.
pub(super) fn asks_about_traffic(args: &Args) -> Result<bool, Error> {
    if args.body.len() > MAX_REQUEST {
        return Err(ErrorCode::BadRequest.with("the request to Meta::health is too long"));
    }
    let (codec, body) = (Codec::new(&META, Protocol::Binary), args.body.clone().into_bytes());
    let request = META
        .find_type("Meta::health_args")
        .and_then(|ty| thrift::json::to_json(codec, &ty, &body))
        .map_err(|why| ErrorCode::BadRequest.with(why))?;
    Ok(serde_json::from_str::<Value>(&request)
        .is_ok_and(|request| request["hr"]["type"] == "TRAFFIC"))
}

#[derive(Debug)]
pub struct Meta {
    published: Map<Name, Published>,
}

impl Meta {
    pub(super) fn new(seed: u64) -> Self {
        Self { published: crate::map(seed) }
    }

    /// The first schema that a service publishes is its entry point.
    pub fn publish(&mut self, service: &str, schema: &Schema) {
        if std::ptr::eq(schema, &**META) {
            return;
        }
        let published = self.published.entry(service.into()).or_default();
        if published.files.is_empty() {
            published.entry.clone_from(&schema.entry().name);
        }
        for (path, text) in schema.sources() {
            published.files.entry(path).or_insert_with(|| text.into());
        }
    }

    pub(super) fn answer(
        &self,
        cx: &Context,
        method: Method,
        service: &str,
        args: &Args,
    ) -> Result<Response, Error> {
        let codec = Codec::new(&META, Protocol::Binary);
        let (result, value) = match method {
            Method::Health => {
                let status = match (cx.leaving, asks_about_traffic(args)?) {
                    (_, false) => json!({"ok": true}),
                    (false, true) => json!({"ok": true, "state": "ACCEPTING"}),
                    (true, true) => {
                        json!({"ok": false, "message": "draining", "state": "STOPPING"})
                    }
                };
                ("Meta::health_result", status)
            }
            Method::Idl => {
                let service = if service == ANY_SERVICE { &cx.config.name } else { service };
                let Published { entry, files } = self.published.get(service).ok_or_else(|| {
                    ErrorCode::BadRequest
                        .with(format_args!("the service {service:?} offers no IDL"))
                })?;
                ("Meta::thriftIDL_result", json!({"idls": files, "entryPoint": entry}))
            }
            Method::Version => {
                let (language, version) = (&cx.config.language, &cx.config.language_version);
                (
                    "Meta::versionInfo_result",
                    json!({"language": language, "language_version": version, "version": crate::VERSION}),
                )
            }
        };
        let json = json!({ "success": value }).to_string();
        let body = META
            .find_type(result)
            .and_then(|ty| thrift::json::to_thrift(codec, &ty, json.as_bytes()));
        let body = body.map_err(|why| ErrorCode::Unexpected.with(why))?.into();
        Ok(Response { args: Args { body, ..Args::default() }, ..Response::default() })
    }
}

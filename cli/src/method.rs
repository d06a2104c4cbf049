//! A Thrift method, from an IDL file or from the server that has it.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde_json::value::RawValue;
use tchannel_core::thrift::{Codec, Protocol, Schema, Type, json, normalize};
use tchannel_rs::{BoxError, Bytes, ErrorKind};

use crate::client::{Client, Encoded};

pub struct Method {
    schema: Arc<Schema>,
    endpoint: String,
    args: usize,
    result: usize,
    oneway: bool,
}

impl Method {
    /// Finds `endpoint` in `idl`, which is a file or a folder with one named after the service.
    /// Without either, the server is asked.
    pub async fn find(
        client: &Client,
        endpoint: &str,
        idl: Option<&Path>,
        include_paths: &[PathBuf],
    ) -> Result<Self, BoxError> {
        let schemas = match idl {
            Some(path) => {
                let file = if path.is_dir() {
                    &path.join(format!("{}.thrift", client.service()))
                } else {
                    path
                };
                vec![Arc::new(Schema::load(file, include_paths, &|path| std::fs::read(path))?)]
            }
            None if endpoint.starts_with("Meta::") => vec![Schema::meta()],
            None => fetch(client).await?,
        };
        Self::among(&schemas, endpoint)
    }

    pub fn of_meta(endpoint: &str) -> Result<Self, BoxError> {
        Self::among(&[Schema::meta()], endpoint)
    }

    fn among(schemas: &[Arc<Schema>], wanted: &str) -> Result<Self, BoxError> {
        let mut methods = BTreeMap::new();
        for schema in schemas {
            // A file's own services come after those that it includes.
            for service in schema.services.iter().rev() {
                for method in &service.methods {
                    methods
                        .entry(format!("{}::{}", service.name, method.name))
                        .or_insert((schema, method));
                }
            }
        }
        let (schema, method) = methods.get(wanted).ok_or_else(|| {
            let known: Vec<_> = methods.keys().map(String::as_str).collect();
            match known.is_empty() {
                true => format!("there is no method {wanted:?}; the IDL declares no method"),
                false => {
                    format!("there is no method {wanted:?}; the methods are: {}", known.join(", "))
                }
            }
        })?;
        Ok(Self {
            schema: Arc::clone(schema),
            endpoint: wanted.into(),
            args: method.args,
            result: method.result,
            oneway: method.oneway,
        })
    }

    /// The call with these JSON arguments.
    pub fn encode(&self, headers: Bytes, args: &str) -> Result<Encoded, BoxError> {
        let body = json::to_thrift(self.codec(), &Type::Struct(self.args), args.as_bytes())?.into();
        Ok(Encoded {
            scheme: "thrift",
            endpoint: self.endpoint.clone(),
            headers,
            body,
            oneway: self.oneway,
        })
    }

    /// The JSON of the return value, or else of the whole result, which names the exception.
    pub fn decode(&self, body: &[u8], failed: bool) -> Result<String, BoxError> {
        let result =
            json::to_json(self.codec(), &Type::Struct(self.result), body).map_err(|why| {
                tchannel_rs::Error::new(ErrorKind::Unexpected, format_args!("bad response: {why}"))
            })?;
        let fields: BTreeMap<String, &RawValue> = serde_json::from_str(&result)?;
        Ok(match fields.get("success") {
            Some(value) => value.get().into(),
            None if failed => result.clone(),
            None => "null".into(),
        })
    }

    fn codec(&self) -> Codec<'_> {
        Codec::new(&self.schema, Protocol::Binary)
    }
}

/// The server's IDL files, its entry point first. They are read from its answer alone.
async fn fetch(client: &Client) -> Result<Vec<Arc<Schema>>, BoxError> {
    let method = Method::of_meta("Meta::thriftIDL")?;
    let response =
        client.send(&method.encode(Bytes::new(), "{}")?).await.map_err(|error| -> BoxError {
            match error.kind() {
                ErrorKind::BadRequest | ErrorKind::Unexpected | ErrorKind::Application => {
                    format!("the server offers no IDL, so name its file with -t ({error})").into()
                }
                _ => error.into(),
            }
        })?;
    let offered: serde_json::Value = serde_json::from_str(&method.decode(&response.body, false)?)?;
    let files = offered["idls"].as_object().ok_or("the server's IDL has no files")?;
    let read = |path: &Path| {
        let found = files.iter().find(|(name, _)| normalize(name.as_ref()) == normalize(path));
        found
            .and_then(|(_, text)| text.as_str())
            .map(Vec::from)
            .ok_or(io::ErrorKind::NotFound.into())
    };
    let load = |name: &str| Schema::load(name.as_ref(), &[], &read).map(Arc::new);
    let entry = offered["entryPoint"].as_str().unwrap_or_default();
    let mut schemas = vec![load(entry).map_err(|why| format!("the server's IDL: {why}"))?];
    // A service may have registered methods from files that the entry point does not include.
    let included = schemas[0].sources();
    let others: Vec<_> = files
        .keys()
        .filter(|name| !included.contains_key(*name))
        .filter_map(|name| load(name).ok())
        .collect();
    schemas.extend(others);
    Ok(schemas)
}

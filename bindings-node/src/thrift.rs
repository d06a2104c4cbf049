//! An IDL, and conversion by it between Thrift and tapes.

use std::mem;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use napi::bindgen_prelude::BufferSlice;
use napi_derive::napi;
use serde_json::{Value, json};
use tchannel_core::scheme::thrift as scheme;
use tchannel_core::thrift::{self, Codec, Definition, Outcome, Protocol, Schema, Type};
use tchannel_core::{ErrorCode, Name};

use crate::tape::{Names, Node, Nodes, Steps};
use crate::{Result, thrown};

fn invalid(error: thrift::Error) -> napi::Error<&'static str> {
    thrown(ErrorCode::BadRequest.with(error))
}

/// The definitions of an IDL file and its includes, which refer to each other by index.
#[napi]
pub struct Idl {
    pub(crate) schema: Arc<Schema>,
    names: Names,
    staged: Vec<u8>,
}

impl Idl {
    fn codec(&self, compact: bool, max_depth: u32) -> Codec<'_> {
        let protocol = if compact { Protocol::Compact } else { Protocol::Binary };
        Codec { schema: &self.schema, protocol, max_depth: max_depth as usize }
    }

    fn item_type(&self, index: u32) -> Result<&Type> {
        self.schema.structs[index as usize].item_type().map_err(invalid)
    }

    fn stage(&mut self, bytes: thrift::Result<Vec<u8>>) -> Result<f64> {
        self.staged = bytes.map_err(invalid)?;
        Ok(self.staged.len() as f64)
    }
}

#[napi]
impl Idl {
    /// Without a path, the `Meta` service's.
    #[napi(constructor, catch_unwind)]
    pub fn new(path: Option<String>, include_paths: Vec<String>) -> Result<Self> {
        let folders: Vec<PathBuf> = include_paths.into_iter().map(Into::into).collect();
        let load = |path: String| {
            Schema::load(Path::new(&path), &folders, &|path| std::fs::read(path)).map(Arc::new)
        };
        let schema = path.map_or_else(|| Ok(Schema::meta()), load).map_err(invalid)?;
        Ok(Self { names: Names::new(&schema), schema, staged: Vec::new() })
    }

    /// The definitions as JSON, in the shape that `lib/native.js` gives.
    #[napi(catch_unwind)]
    pub fn describe(&self) -> String {
        let index = |ty: &Type| if let Type::Struct(index) = ty { Some(*index) } else { None };
        let structs = self.schema.structs.iter().map(|s| {
            let fields: Vec<_> = s.fields.iter().map(|field| field.name.as_str()).collect();
            let thrown: Vec<_> = s.fields.iter().map(|f| index(&f.ty).filter(|_| f.id != 0)).collect();
            json!({"name": s.name.as_str(), "kind": format!("{:?}", s.kind), "fields": fields, "structs": thrown})
        });
        let enums = self
            .schema
            .enums
            .iter()
            .map(|e| e.members.iter().map(|(name, _)| name.as_str()).collect::<Value>());
        let services = self.schema.services.iter().map(|s| {
            let methods = s.methods.iter().map(|m| {
                json!([
                    m.name.as_str(),
                    scheme::endpoint(&s.name, &m.name).as_str(),
                    m.args,
                    m.result,
                    m.oneway
                ])
            });
            methods.collect::<Value>()
        });
        let files = self.schema.files.iter().map(|file| {
            let names = file.definitions.iter().filter_map(|(name, definition)| {
                let (kind, index) = match definition {
                    Definition::Constant(..) => ("constant", &0),
                    Definition::File(index) => ("file", index),
                    Definition::Service(index) => ("service", index),
                    Definition::Type(Type::Struct(index)) => ("struct", index),
                    Definition::Type(Type::Enum(index)) => ("enum", index),
                    Definition::Type(_) => return None,
                };
                Some(json!([name.as_str(), kind, index]))
            });
            names.collect::<Value>()
        });
        let [structs, enums, services, files]: [Value; 4] =
            [structs.collect(), enums.collect(), services.collect(), files.collect()];
        let names: Value = self.names.all.iter().map(Name::as_str).collect();
        json!({"names": names, "structs": structs, "enums": enums, "services": services, "files": files})
            .to_string()
    }

    /// Stages the tape of a constant.
    #[napi(catch_unwind)]
    pub fn constant(&mut self, file: u32, name: String) -> Result<f64> {
        let mut steps = Steps::new(0);
        if let Some(Definition::Constant(ty, value)) =
            self.schema.files[file as usize].definitions.get(name.as_str())
        {
            Codec::new(&self.schema, Protocol::Binary)
                .decode(&mut steps, ty, &value.bytes)
                .map_err(invalid)?;
        }
        self.stage(Ok(steps.finish()))
    }

    /// Stages the bytes of the struct `index` that starts `tape`.
    #[napi(catch_unwind)]
    pub fn encode(
        &mut self,
        index: u32,
        tape: &[u8],
        compact: bool,
        max_depth: u32,
    ) -> Result<f64> {
        let (ty, node) = (Type::Struct(index as usize), Node::read(&mut &*tape));
        self.stage(self.codec(compact, max_depth).encode(
            &mut Nodes(&self.schema, &self.names),
            &ty,
            &node,
        ))
    }

    /// Stages the tape of the struct `index`.
    #[napi(catch_unwind)]
    pub fn decode(
        &mut self,
        index: u32,
        bytes: &[u8],
        compact: bool,
        max_depth: u32,
    ) -> Result<f64> {
        let mut steps = Steps::new(bytes.len());
        let decoded =
            self.codec(compact, max_depth).decode(&mut steps, &Type::Struct(index as usize), bytes);
        self.stage(decoded.map(|_| steps.finish()))
    }

    /// Throws unless a method with these arguments and this result can be streamed.
    #[napi(catch_unwind)]
    pub fn check_streams(&self, args: u32, result: u32) -> Result<()> {
        self.item_type(args).and(self.item_type(result)).map(drop)
    }

    /// As `encode`, for an item of a method's arguments or its result.
    #[napi(catch_unwind)]
    pub fn encode_item(&mut self, index: u32, tape: &[u8], max_depth: u32) -> Result<f64> {
        let (nodes, node) = (&mut Nodes(&self.schema, &self.names), Node::read(&mut &*tape));
        self.stage(self.codec(false, max_depth).encode(nodes, self.item_type(index)?, &node))
    }

    #[napi(catch_unwind)]
    pub fn decode_item(&mut self, index: u32, bytes: &[u8], max_depth: u32) -> Result<f64> {
        let mut steps = Steps::new(bytes.len());
        let decoded =
            self.codec(false, max_depth).decode(&mut steps, self.item_type(index)?, bytes);
        self.stage(decoded.map(|_| steps.finish()))
    }

    /// Stages a result: the return value, or the exception at the position `thrown`.
    #[napi(catch_unwind)]
    pub fn encode_result(
        &mut self,
        result: u32,
        thrown: Option<u32>,
        tape: &[u8],
        max_depth: u32,
    ) -> Result<f64> {
        let (thrown, node) = (thrown.map(|at| at as usize), Node::read(&mut &*tape).given());
        self.stage(self.codec(false, max_depth).encode_result(
            &mut Nodes(&self.schema, &self.names),
            result as usize,
            thrown,
            node.as_ref(),
        ))
    }

    /// Stages the tape of what a method returned, which makes nothing for `void`. If it threw, the length
    /// is negated.
    #[napi(catch_unwind)]
    pub fn decode_result(
        &mut self,
        result: u32,
        failed: bool,
        bytes: &[u8],
        max_depth: u32,
    ) -> Result<f64> {
        let mut steps = Steps::new(bytes.len());
        let outcome = self
            .codec(false, max_depth)
            .decode_result(&mut steps, result as usize, failed, bytes)
            .map_err(invalid)?;
        if let Outcome::Returned(Some(value)) | Outcome::Threw(value) = outcome {
            steps.end_with(value);
        }
        self.stage(Ok(steps.finish()))
            .map(|len| if matches!(outcome, Outcome::Threw(_)) { -len } else { len })
    }

    #[napi(catch_unwind)]
    pub fn take(&mut self, mut into: BufferSlice<'_>) {
        let staged = mem::take(&mut self.staged);
        into[..staged.len()].copy_from_slice(&staged);
    }
}

#[napi]
pub const DEFAULT_MAX_THRIFT_DEPTH: u32 = thrift::DEFAULT_MAX_DEPTH as u32;

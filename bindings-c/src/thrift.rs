//! Thrift: method names, headers, and JSON converted by an IDL.

use std::ffi::{c_char, c_void};
use std::path::PathBuf;

use bytes::Bytes;
use tchannel_core::scheme::thrift::{decode_headers, encode_headers, endpoint};
use tchannel_core::{Call, Scheme};
use tchannel_rs::internal;
use tchannel_rs::thrift::{Idl, Protocol};

use crate::call::tchannel_call_t;
use crate::channel::{tchannel_channel_t, tchannel_handler_fn};
use crate::engine::tchannel_engine_t;
use crate::pointers::{
    borrowed, free, handle, optional_text, output, read_pairs, shared, tchannel_bytes_t,
    tchannel_header_t, text, unique, write_pairs,
};
use crate::status::{Failure, getter, guard, tchannel_status_t};

/// A way of writing Thrift values as bytes.
pub type tchannel_thrift_protocol_t = i32;
/// `TBinaryProtocol`, which TChannel uses.
pub const TCHANNEL_THRIFT_BINARY: tchannel_thrift_protocol_t = 0;
/// `TCompactProtocol`.
pub const TCHANNEL_THRIFT_COMPACT: tchannel_thrift_protocol_t = 1;

/// Bytes that the library has made.
pub struct tchannel_buffer_t(pub(crate) Bytes);

/// An IDL file with its includes.
pub struct tchannel_idl_t(Idl);

/// The bytes in `buffer`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_buffer_bytes(
    buffer: *const tchannel_buffer_t,
) -> tchannel_bytes_t {
    getter(|| Ok(tchannel_bytes_t::of(&shared(buffer, "buffer")?.0)))
}

/// Frees `buffer`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_buffer_free(buffer: *mut tchannel_buffer_t) {
    free(buffer);
}

/// As `tchannel_call_new`, for a method of the IDL's `thrift_service`. The body is the method's
/// arguments struct in the binary protocol, and the response's body its result struct. A declared
/// exception is an application error. For `tchannel_channel_stream`, set the scheme "sthrift".
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_call_new_thrift(
    service: *const c_char,
    thrift_service: *const c_char,
    method: *const c_char,
    call: *mut *mut tchannel_call_t,
) -> tchannel_status_t {
    guard(|| {
        let (call, service) = (output(call, "call")?, text(service, "service")?.into());
        let endpoint = endpoint(text(thrift_service, "thrift_service")?, text(method, "method")?);
        let core = Call { service, endpoint, scheme: Scheme::THRIFT, ..Call::default() };
        *call = handle(tchannel_call_t { core, ..Default::default() });
        Ok(())
    })
}

/// As `tchannel_channel_register`, for a method of the IDL's `thrift_service`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_channel_register_thrift(
    channel: *const tchannel_channel_t,
    service: *const c_char,
    thrift_service: *const c_char,
    method: *const c_char,
    handler: tchannel_handler_fn,
    user_data: *mut c_void,
) -> tchannel_status_t {
    guard(|| {
        let endpoint = endpoint(text(thrift_service, "thrift_service")?, text(method, "method")?);
        shared(channel, "channel")?.register(
            service,
            Some((&Scheme::THRIFT.0, &endpoint)),
            handler,
            user_data,
        )
    })
}

/// Encodes `count` application headers of a Thrift call or response, in a `buffer` that the caller
/// frees. Having none needs no encoding.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_thrift_headers_encode(
    headers: *const tchannel_header_t,
    count: usize,
    buffer: *mut *mut tchannel_buffer_t,
) -> tchannel_status_t {
    guard(|| {
        let buffer = output(buffer, "buffer")?;
        *buffer = handle(tchannel_buffer_t(encode_headers(read_pairs(headers, count)?)?));
        Ok(())
    })
}

/// Reads the application headers of a Thrift request or response. It sets `count` to their number,
/// and puts up to `capacity` of them in `headers`, where they point into `bytes`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_thrift_headers_decode(
    bytes: *const c_void,
    len: usize,
    headers: *mut tchannel_header_t,
    capacity: usize,
    count: *mut usize,
) -> tchannel_status_t {
    guard(|| {
        let count = output(count, "count")?;
        let pairs = decode_headers(borrowed(bytes.cast(), len, "bytes")?)?;
        *count = write_pairs(&pairs, headers, capacity)?;
        Ok(())
    })
}

/// Reads the IDL file at `path`. An include that is not beside its file is looked for in the `count`
/// folders of `include_paths`. A fault in a file is `TCHANNEL_BAD_REQUEST`, and names the line.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_idl_new(
    path: *const c_char,
    include_paths: *const *const c_char,
    count: usize,
    idl: *mut *mut tchannel_idl_t,
) -> tchannel_status_t {
    guard(|| {
        let idl = output(idl, "idl")?;
        let folders = borrowed(include_paths, count, "include_paths")?.iter();
        let folders = folders
            .map(|folder| text(*folder, "a folder").map(PathBuf::from))
            .collect::<Result<Vec<_>, _>>()?;
        *idl = handle(tchannel_idl_t(Idl::load_with_includes(text(path, "path")?, &folders)?));
        Ok(())
    })
}

/// Frees `idl`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_idl_free(idl: *mut tchannel_idl_t) {
    free(idl);
}

/// Sets how deeply the values that `idl` converts may nest, up to 256. Default: 64.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_idl_set_max_thrift_depth(
    idl: *mut tchannel_idl_t,
    depth: usize,
) -> tchannel_status_t {
    guard(|| {
        let tchannel_idl_t(idl) = unique(idl, "idl")?;
        *idl = idl.clone().max_thrift_depth(depth).map_err(Failure::invalid)?;
        Ok(())
    })
}

fn protocol_of(protocol: tchannel_thrift_protocol_t) -> Result<Protocol, Failure> {
    match protocol {
        TCHANNEL_THRIFT_BINARY => Ok(Protocol::Binary),
        TCHANNEL_THRIFT_COMPACT => Ok(Protocol::Compact),
        _ => Err(Failure::invalid(format_args!("{protocol} is no Thrift protocol"))),
    }
}

/// Converts JSON text to Thrift, in a `buffer` that the caller frees. `type_name` is "Item",
/// "include.Item", "Service::method_args" or "Service::method_result". A wrong value is
/// `TCHANNEL_BAD_REQUEST`, and names its field.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_idl_to_thrift(
    idl: *const tchannel_idl_t,
    type_name: *const c_char,
    json: *const c_void,
    len: usize,
    protocol: tchannel_thrift_protocol_t,
    buffer: *mut *mut tchannel_buffer_t,
) -> tchannel_status_t {
    guard(|| {
        let (buffer, json) = (output(buffer, "buffer")?, borrowed(json.cast::<u8>(), len, "json")?);
        let thrift = shared(idl, "idl")?.0.to_thrift(
            text(type_name, "type_name")?,
            json,
            protocol_of(protocol)?,
        )?;
        *buffer = handle(tchannel_buffer_t(thrift));
        Ok(())
    })
}

/// The reverse of `tchannel_idl_to_thrift`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_idl_to_json(
    idl: *const tchannel_idl_t,
    type_name: *const c_char,
    thrift: *const c_void,
    len: usize,
    protocol: tchannel_thrift_protocol_t,
    buffer: *mut *mut tchannel_buffer_t,
) -> tchannel_status_t {
    guard(|| {
        let (buffer, thrift) = (output(buffer, "buffer")?, borrowed(thrift.cast(), len, "thrift")?);
        let json = shared(idl, "idl")?.0.to_json(
            text(type_name, "type_name")?,
            thrift,
            protocol_of(protocol)?,
        )?;
        *buffer = handle(tchannel_buffer_t(json.into()));
        Ok(())
    })
}

/// Offers `idl` to callers through the `Meta::thriftIDL` of the optional `service`, by default the
/// channel's own. The caller keeps `idl`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_channel_publish_idl(
    channel: *const tchannel_channel_t,
    service: *const c_char,
    idl: *const tchannel_idl_t,
) -> tchannel_status_t {
    guard(|| {
        let channel = &shared(channel, "channel")?.channel;
        let service = optional_text(service, "service")?.unwrap_or(channel.name());
        channel.thrift().for_service(service).publish(&shared(idl, "idl")?.0);
        Ok(())
    })
}

/// As `tchannel_channel_publish_idl`, for an engine.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_engine_publish_idl(
    engine: *mut tchannel_engine_t,
    service: *const c_char,
    idl: *const tchannel_idl_t,
) -> tchannel_status_t {
    guard(|| {
        let schema = internal::schema(&shared(idl, "idl")?.0);
        unique(engine, "engine")?.channel.publish(optional_text(service, "service")?, schema);
        Ok(())
    })
}

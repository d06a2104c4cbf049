//! The fields of etcd's v3 messages that the router uses.

use prost::Message;

#[derive(Message)]
pub struct Header {
    #[prost(int64, tag = 3)]
    pub revision: i64,
}

#[derive(Message)]
pub struct KeyValue {
    #[prost(bytes = "vec", tag = 1)]
    pub key: Vec<u8>,
    #[prost(int64, tag = 3)]
    pub mod_revision: i64,
    #[prost(bytes = "vec", tag = 5)]
    pub value: Vec<u8>,
    #[prost(int64, tag = 6)]
    pub lease: i64,
}

/// The keys to read, to delete or to watch.
#[derive(Clone, Message)]
pub struct Keys {
    #[prost(string, tag = 1)]
    pub first: String,
    #[prost(string, tag = 2)]
    pub end: String,
    /// Only for a watch.
    #[prost(int64, tag = 3)]
    pub from_revision: i64,
}

#[derive(Message)]
pub struct Found {
    #[prost(message, required, tag = 1)]
    pub header: Header,
    #[prost(message, repeated, tag = 2)]
    pub entries: Vec<KeyValue>,
}

#[derive(Message)]
pub struct Put {
    #[prost(string, tag = 1)]
    pub key: String,
    #[prost(string, tag = 2)]
    pub value: String,
    #[prost(int64, tag = 3)]
    pub lease: i64,
}

/// The answer to a put or to a deletion.
#[derive(Message)]
pub struct Written {
    #[prost(message, required, tag = 1)]
    pub header: Header,
    #[prost(int64, tag = 2)]
    pub deleted: i64,
}

/// The seconds of a new lease, or the id of one to renew.
#[derive(Message)]
pub struct Number {
    #[prost(int64, tag = 1)]
    pub value: i64,
}

#[derive(Message)]
pub struct Lease {
    #[prost(int64, tag = 2)]
    pub id: i64,
    /// 0 if it has expired.
    #[prost(int64, tag = 3)]
    pub seconds: i64,
}

#[derive(Message)]
pub struct Watch {
    #[prost(message, required, tag = 1)]
    pub create: Keys,
}

#[derive(Message)]
pub struct Events {
    #[prost(bool, tag = 4)]
    pub cancelled: bool,
    #[prost(message, repeated, tag = 11)]
    pub events: Vec<Event>,
}

/// A deletion has an entry without a value.
#[derive(Message)]
pub struct Event {
    #[prost(message, required, tag = 2)]
    pub entry: KeyValue,
}

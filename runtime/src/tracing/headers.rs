//! SkyWalking's trace context propagation headers, `sw8` and `sw6`, as structs.

use tchannel_core::trace::header::{SW6, SW8};

use crate::Error;

/// An `sw8` header. The error of `parse` names the field that is wrong.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
#[allow(missing_docs)]
pub struct Sw8 {
    pub sampled: bool,
    pub trace_id: String,
    pub segment_id: String,
    pub span_id: i32,
    pub service: String,
    pub instance: String,
    pub endpoint: String,
    pub address: String,
}

impl std::str::FromStr for Sw8 {
    type Err = Error;

    fn from_str(value: &str) -> Result<Self, Error> {
        let [sample, trace_id, segment_id, span, service, instance, endpoint, address] =
            SW8.parse(value)?;
        let (sampled, span_id) = (sample == "1", span.parse().unwrap_or(0));
        Ok(Self { sampled, trace_id, segment_id, span_id, service, instance, endpoint, address })
    }
}

impl Sw8 {
    /// The header's value. A name that is too long is cut.
    pub fn format(&self) -> Result<String, Error> {
        let Self { trace_id, segment_id, service, instance, endpoint, address, .. } = self;
        let [sample, span] = [self.sampled.into(), self.span_id].map(|number| number.to_string());
        Ok(SW8
            .format([&sample, trace_id, segment_id, &span, service, instance, endpoint, address])?)
    }
}

/// An `sw6` header. Its last three fields are each `#name` or a number, and the endpoints may be empty.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
#[allow(missing_docs)]
pub struct Sw6 {
    pub sampled: bool,
    pub trace_id: String,
    pub segment_id: String,
    pub span_id: i32,
    pub instance_id: i32,
    pub entry_instance_id: i32,
    pub address: String,
    pub entry_endpoint: String,
    pub endpoint: String,
}

impl std::str::FromStr for Sw6 {
    type Err = Error;

    fn from_str(value: &str) -> Result<Self, Error> {
        let [
            sample,
            trace_id,
            segment_id,
            span,
            instance,
            entry,
            address,
            entry_endpoint,
            endpoint,
        ] = SW6.parse(value)?;
        let [span_id, instance_id, entry_instance_id] =
            [span, instance, entry].map(|id| id.parse().unwrap_or(0));
        Ok(Self {
            sampled: sample == "1",
            trace_id,
            segment_id,
            span_id,
            instance_id,
            entry_instance_id,
            address,
            entry_endpoint,
            endpoint,
        })
    }
}

impl Sw6 {
    /// The header's value.
    pub fn format(&self) -> Result<String, Error> {
        let Self { trace_id, segment_id, address, entry_endpoint, endpoint, .. } = self;
        let [sample, span, instance, entry] =
            [self.sampled.into(), self.span_id, self.instance_id, self.entry_instance_id]
                .map(|number| number.to_string());
        Ok(SW6.format([
            &sample,
            trace_id,
            segment_id,
            &span,
            &instance,
            &entry,
            address,
            entry_endpoint,
            endpoint,
        ])?)
    }
}

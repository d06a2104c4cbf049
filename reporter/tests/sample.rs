//! `sample.json` is the example in Apache SkyWalking's description of its trace data protocol v1.

use prost::Message;
use serde_json::{Value, json};
use tchannel_reporter::legacy::segment::UpstreamSegment;

#[test]
fn the_sample_segment_keeps_its_meaning_through_json_and_protobuf() {
    let mut sample: Value = serde_json::from_str(include_str!("sample.json")).unwrap();
    let read: UpstreamSegment = serde_json::from_value(sample[0].clone()).unwrap();
    let written = json!([UpstreamSegment::decode(&read.encode_to_vec()[..]).unwrap()]);
    // It leaves out two fields that have their defaults.
    sample[0]["sg"]["isSizeLimited"] = json!(false);
    sample[0]["sg"]["ss"][1]["rs"] = json!([]);
    assert_eq!(written, sample);
}

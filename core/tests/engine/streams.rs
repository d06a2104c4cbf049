//! Bodies of unknown length: their timeouts, their pace, and the connections that they get.

use bytes::Bytes;
use tchannel_core::ErrorCode::*;
use tchannel_core::tchannel::frame::Frame;
use tchannel_core::*;

use crate::net::*;
use crate::script::*;

const MIB: usize = 1 << 20;

fn stream_call(scheme: Scheme) -> Call {
    Call { endpoint: "stream".into(), scheme, streamed: true, ..echo_call(SERVER, "") }
}

/// A stream whose response has begun: its ids at the client and at the server.
fn open(net: &mut Net, scheme: Scheme) -> [StreamId; 2] {
    let (call, request) = net.hold(stream_call(scheme));
    net.nodes[SERVER].channel.start_response(net.now, request.id, Response::default());
    net.settle();
    assert!(net.nodes[CLIENT].heads.contains_key(&call));
    [call.into(), request.id.into()]
}

fn write(net: &mut Net, side: usize, id: StreamId, chunk: impl Into<Bytes>) -> bool {
    net.nodes[side].channel.write(net.now, id, chunk.into().into())
}

fn finish(net: &mut Net, side: usize, id: StreamId) {
    net.nodes[side].channel.finish(net.now, id);
    net.settle();
}

fn take(net: &mut Net, side: usize, id: StreamId) -> Vec<Bytes> {
    net.settle();
    net.nodes[side].take_chunks(net.now, id)
}

fn outcome(net: &mut Net, id: StreamId) -> Result<Response, Error> {
    net.settle();
    net.nodes[CLIENT].outcome(CallId(id.0))
}

fn assert_all_gone(net: &mut Net) {
    net.advance(ms(62_000));
    for node in &net.nodes {
        assert_eq!(node.channel.load(), Load::default());
    }
}

#[test]
fn chunks_go_both_ways_before_either_body_ends() {
    let mut net = Net::new();
    let ids = open(&mut net, Scheme::RAW);
    for (round, from) in [CLIENT, SERVER, CLIENT, SERVER].into_iter().enumerate() {
        let chunk = pattern(10usize.pow(2 * round as u32));
        assert!(write(&mut net, from, ids[from], chunk.clone()));
        assert!(take(&mut net, 1 - from, ids[1 - from]).concat() == chunk);
    }
    finish(&mut net, CLIENT, ids[CLIENT]);
    assert_eq!(net.nodes[SERVER].ended, [RequestId(ids[SERVER].0)]);
    finish(&mut net, SERVER, ids[SERVER]);
    outcome(&mut net, ids[CLIENT]).unwrap();
    assert_all_gone(&mut net);
}

#[test]
fn the_timeout_runs_only_to_the_first_frame_of_the_response() {
    let mut net = Net::new();
    let [call, request] = open(&mut net, Scheme::RAW);
    let (late, unanswered) = net.hold(stream_call(Scheme::RAW));
    assert!(unanswered.as_parent().deadline.is_none());
    net.advance(ms(3_600_000));
    assert_error(net.nodes[CLIENT].outcome(late), Timeout, "1000 ms");
    assert_eq!(net.nodes[SERVER].cancelled.len(), 1);
    write(&mut net, SERVER, request, "still here");
    assert_eq!(take(&mut net, CLIENT, call), ["still here"]);
}

#[test]
fn without_the_flag_the_timeout_covers_the_whole_response() {
    let mut net = Net::new();
    let (call, request) = net.hold(Call { streamed: false, ..stream_call(Scheme::RAW) });
    assert!(request.streamed && request.as_parent().deadline.is_some());
    write(&mut net, SERVER, request.id.into(), "begun");
    net.advance(ms(1000));
    assert_eq!(net.nodes[CLIENT].outcome(call).unwrap_err().code(), Timeout);
    assert_eq!(net.nodes[SERVER].cancelled[0].1.code(), Timeout);
    net.nodes.iter().for_each(Node::assert_idle);
}

#[test]
fn streams_and_whole_messages_answer_each_other() {
    let mut net = Net::new();
    let call = net.call(CLIENT, Call { streamed: true, ..echo_call(SERVER, "first ") }).into();
    write(&mut net, CLIENT, call, pattern(200_000));
    finish(&mut net, CLIENT, call);
    net.nodes[SERVER].echo_all(net.now);
    assert!(take(&mut net, CLIENT, call).concat() == [b"first ", &pattern(200_000)[..]].concat());
    outcome(&mut net, call).unwrap();

    let (call, request) = net.hold(Call { endpoint: "stream".into(), ..echo_call(SERVER, "ab") });
    assert_eq!(take(&mut net, SERVER, request.id.into()), ["ab"]);
    for chunk in ["c", "d"] {
        write(&mut net, SERVER, request.id.into(), chunk);
        net.settle();
    }
    finish(&mut net, SERVER, request.id.into());
    assert_eq!(net.nodes[CLIENT].outcome(call).unwrap().args.body.into_bytes(), "cd");
}

#[test]
fn a_slow_reader_paces_the_writer_and_delays_no_other_call() {
    for (from, to) in [(CLIENT, SERVER), (SERVER, CLIENT)] {
        let mut net = Net::with(|_, config| config.max_message_bytes = MIB);
        let ids = open(&mut net, Scheme::RAW);
        let (chunk, mut written, mut read) = (pattern(100_000), 0, 0);
        for _ in 0..4 {
            // Until neither the engine nor the pipe takes any more.
            loop {
                written += chunk.len();
                if !write(&mut net, from, ids[from], chunk.clone()) {
                    net.settle();
                    if net.nodes[from].writable.drain(..).all(|id| id != ids[from]) {
                        break;
                    }
                }
            }
            assert!(written - read < 6 * MIB, "{} bytes are under way", written - read);
            // Longer than stall_timeout and keepalive's patience.
            net.advance(ms(200_000));
            net.round_trip(echo_call(SERVER, "beside it")).unwrap();
            while read < written {
                read += take(&mut net, to, ids[to]).concat().len();
            }
            assert_eq!(std::mem::take(&mut net.nodes[from].writable), [ids[from]]);
        }
    }
}

#[test]
fn a_stalled_reader_on_a_shared_connection_is_cut_off() {
    let mut config = Config::new("echo");
    (config.max_unread_bytes, config.stall_timeout) = (1000, ms(300));
    let mut script = Script::server(config, "go");
    script.send(&call_req(1, 1, RAW, &unchecked(&[b"stream", b"", &[0; 2000]])));
    assert!(matches!(script.socket_events.pop(), Some(Event::PauseReading(_))));
    script.advance(ms(299));
    assert!(script.frames().is_empty());
    script.advance(ms(1));
    script.expect_error(1, Timeout, "stall_timeout (300ms)");
    assert!(matches!(script.socket_events.pop(), Some(Event::ResumeReading(_))));
    script.send(&continued(0x13, 1, 0, &unchecked(&[b"rest"])));
    script.node.requests.clear();
    script.expect_service();
}

#[test]
fn a_failure_follows_what_was_written() {
    let mut net = Net::new();
    let [call, request] = open(&mut net, Scheme::RAW);
    write(&mut net, SERVER, request, pattern(MIB / 2));
    net.nodes[SERVER].channel.handler_failed(net.now, RequestId(request.0), "disk full");
    assert_eq!(take(&mut net, CLIENT, call).concat().len(), MIB / 2);
    assert_error(outcome(&mut net, call), Unexpected, "disk full");
    assert_all_gone(&mut net);
}

#[test]
fn an_application_error_arrives_whole_and_a_missing_endpoint_at_once() {
    let mut net = Net::new();
    let (call, request) = net.hold(stream_call(Scheme::STHRIFT));
    let args = Args { body: pattern(100_000).into(), ..Args::default() };
    let failure = Response { failed: true, args, ..Response::default() };
    net.nodes[SERVER].channel.respond(net.now, request.id, failure);
    let response = outcome(&mut net, call.into()).unwrap();
    assert!(response.failed && response.args.body.into_bytes() == pattern(100_000));
    assert!(net.nodes[CLIENT].heads.is_empty());

    let missing = net.call(CLIENT, Call { endpoint: "other".into(), ..stream_call(Scheme::RAW) });
    assert_error(outcome(&mut net, missing.into()), BadRequest, "no endpoint \"other\"");
    let json = net.nodes[CLIENT].channel.call(net.now, stream_call(Scheme::JSON));
    assert_error(json, BadRequest, "a json body cannot be streamed");
}

#[test]
fn cancelling_or_losing_a_stream_never_looks_like_its_end() {
    for reset in [false, true] {
        let mut net = Net::new();
        let [call, _] = open(&mut net, Scheme::RAW);
        write(&mut net, CLIENT, call, "some");
        net.settle();
        match reset {
            true => net.reset_all(),
            false => net.nodes[CLIENT].channel.cancel(net.now, CallId(call.0)),
        }
        let code = if reset { Network } else { Cancelled };
        assert_eq!(outcome(&mut net, call).unwrap_err().code(), code);
        assert_eq!(net.nodes[SERVER].cancelled[0].1.code(), code);
        assert!(net.nodes[SERVER].ended.is_empty());
        assert_eq!(net.nodes.each_ref().map(|node| node.channel.load()), [Load::default(); 2]);
    }
}

#[test]
fn the_pool_is_bounded_and_reuses_what_ended_well() {
    let mut net = Net::with(|_, config| config.max_pool_connections = 2);
    let [first, second] = [(); 2].map(|()| open(&mut net, Scheme::RAW));
    let late = net.call(CLIENT, stream_call(Scheme::RAW));
    net.advance(ms(1000));
    assert_error(net.nodes[CLIENT].outcome(late), Timeout, "max_pool_connections (2)");

    let queued = [(); 2].map(|()| net.call(CLIENT, stream_call(Scheme::RAW)));
    assert!(!write(&mut net, CLIENT, queued[0].into(), "early"));
    [CLIENT, SERVER].into_iter().for_each(|side| finish(&mut net, side, first[side]));
    let request = net.nodes[SERVER].requests.pop().unwrap();
    assert_eq!(take(&mut net, SERVER, request.id.into()), ["early"]);
    assert!(net.nodes[CLIENT].writable.contains(&queued[0].into()));
    assert_eq!(net.nodes[CLIENT].dials, 2);

    // This one's request is cut short by its answer.
    finish(&mut net, SERVER, second[SERVER]);
    outcome(&mut net, second[CLIENT]).unwrap();
    assert_eq!((net.nodes[CLIENT].dials, net.nodes[SERVER].requests.len()), (3, 1));
    assert_all_gone(&mut net);
}

#[test]
fn a_handler_streams_back_to_a_caller_that_does_not_listen() {
    let mut net = Net::new();
    let (_, request) = net.hold(echo_call(SERVER, ""));
    net.call(SERVER, Call { peer: Some(request.peer), ..stream_call(Scheme::RAW) });
    net.settle();
    assert!(net.nodes[CLIENT].requests[0].streamed);
    assert_eq!(net.nodes[SERVER].dials, 0);
}

#[test]
fn items_keep_their_bounds() {
    let mut net = Net::with(|_, config| config.max_unread_bytes = 1000);
    let ids = open(&mut net, Scheme::STHRIFT);
    let items = [1, 0, 300_000, 65_000, 3].map(pattern);
    for from in [CLIENT, SERVER] {
        items.iter().for_each(|item| _ = write(&mut net, from, ids[from], item.clone()));
        let got: Vec<_> = (0..5).flat_map(|_| take(&mut net, 1 - from, ids[1 - from])).collect();
        assert!(got == items);
    }
}

#[test]
fn items_are_read_across_frames_and_bad_ones_refused() {
    let headers = [("as", "sthrift"), ("cn", "script")];
    let run = |body: &[u8]| {
        let mut script = Script::server(Config::new("echo"), "go");
        script.send(&call_req(1, 3, &headers, &unchecked(&[b"stream", b"\0\0", b""])));
        for byte in body {
            script.send(&continued(0x13, 1, 1, &unchecked(&[&[*byte]])));
        }
        script.send(&continued(0x13, 1, 0, &unchecked(&[b""])));
        script
    };
    let mut script = run(b"\0\0\0\x02ab\0\0\0\x01c");
    let id = script.node.ended[0];
    assert_eq!(script.node.take_chunks(script.now, id.into()), ["ab", "c"]);
    let args = Args { body: "xyz".into(), ..Args::default() };
    script.node.channel.respond(script.now, id, Response { args, ..Response::default() });
    let [(1, Frame::CallRes(_, fragment))] = &script.frames()[..] else { panic!("one frame") };
    assert!(fragment.streaming && !fragment.more);
    assert_eq!(fragment.chunks.clone().into_bytes(), chunks(&[b"", b"\0\0", b"\0\0\0\x03xyz"]));

    for (body, cause) in [
        (&b"\0\0\0\x02a"[..], "middle of an item"),
        (b"\0\0", "middle of an item"),
        (b"\xff\xff\xff\xff", "max_message_bytes"),
    ] {
        let mut script = run(body);
        script.expect_error(1, BadRequest, cause);
        assert!(script.node.ended.is_empty());
        script.node.assert_idle();
    }
}

#[test]
fn the_flag_goes_only_to_peers_that_survive_it() {
    for (language, flagged) in [("go", true), ("node", true), ("python", false)] {
        let (mut script, _) = Script::dialed_for(Config::new("echo"), stream_call(Scheme::RAW));
        script.send(&init(2, 2, &[("tchannel_language", language)]));
        let [(2, Frame::CallReq(_, fragment))] = &script.frames()[..] else { panic!("one frame") };
        assert_eq!((fragment.streaming, fragment.more), (flagged, true));
    }
}

#[test]
fn a_handler_that_calls_back_gets_its_answer_from_behind_its_unread_stream() {
    let mut net = Net::new();
    let ids = open(&mut net, Scheme::RAW);
    write(&mut net, CLIENT, ids[CLIENT], pattern(3 * MIB));
    net.settle();
    let callback = net.call(SERVER, echo_call(CLIENT, "ask"));
    net.settle_echoing();
    net.nodes[SERVER].outcome(callback).unwrap();
    let read = (0..5).map(|_| take(&mut net, SERVER, ids[SERVER]).concat().len());
    assert_eq!(read.sum::<usize>(), 3 * MIB);
}

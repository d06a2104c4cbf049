//! Two engines that echo without sockets, for counting what a call costs.

use std::time::Instant;

use bytes::Bytes;
use tchannel_core::*;

pub struct Pair {
    ends: [(Channel, ConnectionId); 2],
    call: Call,
    now: Instant,
    segments: Vec<u8>,
}

impl Pair {
    /// `peer` has the protocol. With `balanced` it is the client's peer, and not the call's.
    pub fn new(peer: &str, scheme: Scheme, body: impl Into<Bytes>, balanced: bool) -> Self {
        Self::with(Config::new("echo"), peer, scheme, body, balanced)
    }

    pub fn with(
        config: Config,
        peer: &str,
        scheme: Scheme,
        body: impl Into<Bytes>,
        balanced: bool,
    ) -> Self {
        let (now, address) = (Instant::now(), "127.0.0.1:1".parse().unwrap());
        let [mut client, mut server] = [config.clone(), config].map(|mut config| {
            // Clones of a `Config` share their tracer, and each end needs its own.
            config.tracer = Default::default();
            Channel::new(config).unwrap()
        });
        client.set_peers(now, None, &[peer.into()]).unwrap();
        server.register(None, Some((scheme.clone(), "Echo::echo"))).unwrap();
        let (args, peer) = (
            Args { body: body.into().into(), ..Args::default() },
            (!balanced).then(|| peer.into()),
        );
        let call = Call {
            service: "echo".into(),
            endpoint: "Echo::echo".into(),
            scheme,
            args,
            peer,
            ..Call::default()
        };
        client.call(now, call.clone()).unwrap();
        let Some(Event::Connect(dialed, ..)) = client.poll_event() else { panic!("no dial") };
        client.handle_connected(now, dialed, address);
        let accepted = server.handle_accepted(now, address, address);
        let mut pair =
            Self { ends: [(client, dialed), (server, accepted)], call, now, segments: Vec::new() };
        pair.run(1);
        pair
    }

    /// Has each end record every call from now on.
    pub fn trace(&mut self) {
        for (seed, (channel, _)) in (u64::MAX / 3..).zip(&self.ends) {
            let tracer = trace::Tracer::new(trace::Settings {
                instance: "1a2b3c4d@echo-0".into(),
                sample_rate: 1.0,
                max_spans: 300,
                max_queued_segments: 10_000,
                seed,
                clock: (self.now, 1_800_000_000_000_000),
                wake: Box::new(|| {}),
            });
            tracer.set_default_service("echo");
            channel.config().tracer.store(Some(tracer.into()));
        }
    }

    /// Makes `count` calls at once, and runs until they are answered.
    pub fn echo(&mut self, count: usize) {
        self.now += std::time::Duration::from_micros(100);
        (0..count).for_each(|_| _ = self.ends[0].0.call(self.now, self.call.clone()).unwrap());
        self.run(count);
        for (channel, _) in &self.ends {
            if let Some(tracer) = &*channel.config().tracer.load() {
                self.segments = tracer.take(std::mem::take(&mut self.segments));
                assert!(self.segments.len() > 100 * count);
                self.segments.clear();
            }
        }
    }

    fn run(&mut self, mut waiting: usize) {
        while waiting > 0 {
            self.ends.reverse();
            let [(to, inlet), (from, outlet)] = &mut self.ends;
            while from.poll_writable().is_some() {}
            while let Some(output) = from.poll_output(self.now, *outlet) {
                std::mem::take(output)
                    .slices()
                    .for_each(|slice| to.handle_read(self.now, *inlet, slice.clone()));
            }
            while let Some(event) = to.poll_event() {
                match event {
                    Event::Request(Request { id, args, .. }) => {
                        to.respond(self.now, id, Response { args, ..Response::default() })
                    }
                    Event::Response(_, Ok(_)) => waiting -= 1,
                    other => panic!("{other:?}"),
                }
            }
            if to.config().handler_workers > 0 {
                to.end_turn(Some(std::time::Duration::ZERO));
            }
        }
    }
}

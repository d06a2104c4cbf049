//! A router's requests, each of which becomes a call to a peer of its service. `cargo` moves their
//! frames.

use std::time::{Duration, Instant};

use super::assembly::check_size;
use super::cargo::Cargo;
use super::outbound::{Outbound, Owner, Purpose};
use super::{Channel, check_endpoint};
use crate::call::check_name;
use crate::scheme::{Role, thrift};
use crate::stats::Direction;
use crate::tchannel::lossy;
use crate::trace::Handle;
use crate::trace::carrier::Message;
use crate::{
    Args, Baggage, CallId, Error, ErrorCode, Map, Name, Part, RequestHead, RequestId, Response,
    Scheme, hyperbahn,
};

/// The transport header that counts the routers so far, for a peer that may be another.
const HOPS: &str = "hops";
const MAX_HOPS: u8 = 4;

fn hops(head: &RequestHead) -> u8 {
    head.transport.get(HOPS).and_then(|count| count.parse().ok()).unwrap_or(0)
}

pub(super) fn count_hop(head: &mut RequestHead) {
    let count = hops(head).saturating_add(1);
    head.transport.set(HOPS, itoa::Buffer::new().format(count));
}

/// How a router treats the calls to one service.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct RelayPolicy {
    /// Calls a second. As many may come at once; further ones are busy.
    pub rate_limit: Option<u32>,
    /// The IDL service of the Thrift calls that name none, which TChannel peers need.
    pub idl_service: Option<Name>,
}

#[derive(Debug)]
pub(super) struct Policies {
    /// With the time until which the calls so far have used up the rate.
    services: Map<Name, (RelayPolicy, Option<Instant>)>,
    default_service: Option<Name>,
}

impl Policies {
    pub fn new(seed: u64) -> Self {
        Self { services: crate::map(seed), default_service: None }
    }

    #[inline]
    fn admit(&mut self, now: Instant, service: &Name) -> Result<(), Error> {
        let Some((RelayPolicy { rate_limit: Some(rate), .. }, used)) =
            self.services.get_mut(service)
        else {
            return Ok(());
        };
        let until = Duration::from_secs(1)
            .checked_div(*rate)
            .map(|share| used.map_or(now, |used| used.max(now)) + share);
        *used = Some(until.filter(|until| *until <= now + Duration::from_secs(1)).ok_or_else(
            || {
                ErrorCode::Busy.with(format_args!(
                    "calls to {service} exceed its rate_limit ({rate} a second)"
                ))
            },
        )?);
        Ok(())
    }
}

impl Channel {
    /// Replaces the policy of `service`.
    pub fn set_relay_policy(&mut self, service: &str, policy: RelayPolicy) {
        if policy == RelayPolicy::default() {
            self.policies.services.remove(service);
        } else {
            self.policies.services.entry(service.into()).or_default().0 = policy;
        }
    }

    /// Says where the Thrift calls go that name no service.
    pub fn set_default_service(&mut self, service: Option<&str>) {
        self.policies.default_service = service.map(Name::from);
    }

    /// Whether a router forwards this request of a Thrift client, whose service it fills in.
    pub(super) fn relays_thrift(&self, head: &mut RequestHead, part: &Part) -> bool {
        if head.service.is_empty() {
            let endpoint = lossy(&part.endpoint.clone().into_bytes());
            head.service = match (endpoint.rsplit_once("::"), &self.policies.default_service) {
                (Some(("Meta", _)), None) => return false,
                (Some((idl_service, _)), _) if self.groups.contains_key(idl_service) => {
                    idl_service.into()
                }
                (_, default) => default.clone().unwrap_or_default(),
            };
        }
        !hyperbahn::is_for_router(&self.config.name, head)
    }

    /// Forwards the request `id`, which begins with `part`.
    #[inline]
    pub(super) fn relay(
        &mut self,
        now: Instant,
        id: RequestId,
        mut head: RequestHead,
        part: Part,
    ) -> Result<(), Error> {
        let service = self.group_for(head.transport.get("rd").unwrap_or(&head.service));
        if service.is_empty() {
            return Err(no_route(&head));
        }
        let Part { endpoint, mut args, in_body, last, frame } = part;
        let (endpoint_len, mut endpoint) = (endpoint.len(), lossy(&endpoint.into_bytes()));
        if frame.is_none()
            && let Some((RelayPolicy { idl_service: Some(idl_service), .. }, _)) =
                self.policies.services.get(&service)
            && !endpoint.contains("::")
        {
            endpoint = thrift::endpoint(idl_service, &endpoint);
        }
        let meter = self.stats.start(now, Direction::Relayed, &service, &endpoint);
        let Some(request) = self.requests.get_mut(&id) else { return Ok(()) };
        request.meter = meter;
        self.policies.admit(now, &service)?;
        if head.caller.is_empty() {
            head.caller = self.config.name.clone();
        }
        check_name("the service name", &head.service)?;
        check_name("the caller name", &head.caller)?;
        check_name("the scheme name", &head.scheme.0)?;
        match &frame {
            // npm `tchannel` would hang up on all of our callers.
            Some(frame) if frame.chunks.len() <= 2 + endpoint_len => {
                return Err(
                    ErrorCode::BadRequest.with("a router needs all of arg1 in the first frame")
                );
            }
            Some(_) if !in_body => args = Args::default(),
            Some(_) => {}
            None if !last => {
                return Err(
                    ErrorCode::BadRequest.with("a router does not forward TTHeader streams")
                );
            }
            None => {
                check_endpoint(&endpoint)?;
                check_size(&self.config, 0, args.len())?;
                head.scheme
                    .write(&mut args, Role::Request)
                    .map_err(|why| ErrorCode::BadRequest.with(why))?;
            }
        }
        if !head.transport.0.is_empty() {
            self.stake_claim(now, id, &head)?;
            head.transport.0.retain(|(key, _)| key != "cas" && key != "caf");
            if hops(&head) >= MAX_HOPS {
                let why = format_args!(
                    "the call has been through {MAX_HOPS} routers; is {service} routed in a circle?"
                );
                return Err(ErrorCode::Unhealthy.with(why));
            }
        }

        let untraced = head.transport.0.is_empty() && head.sw8.is_none();
        let message = Message { head: &mut head, endpoint: &endpoint, args: &mut args };
        let span = self.start_span(|tracer, scratch| match tracer {
            None if untraced => Handle::default(),
            _ => message.enter(tracer, now, scratch),
        });
        let context = &mut self.trace_scratch.bytes;
        let under = Baggage::of(context, &Scheme::RAW, &Default::default(), &args).span();
        let call_id = CallId(self.next_id());
        let Some(request) = self.requests.get_mut(&id) else { return Ok(()) };
        (request.span, request.relay) = (span, Some(call_id));
        request.dispatched = Some((service.clone(), endpoint.clone()));

        self.charge(id, &service, frame.as_ref().map_or(args.len(), |frame| frame.chunks.len()))?;
        let domain = self.enter_domain(now, &service, &endpoint, &head.transport)?;
        let cargo = frame.map(|frame| Cargo::new(id, *frame, head.streaming));
        let args = if cargo.is_some() { Args::default() } else { args };
        head.tracing = head.tracing.child(self.span_id(now, call_id), false);
        let purpose = Purpose::Call { service, endpoint, scheme: head.scheme.clone() };
        let call = Outbound { domain, cargo, ..Outbound::new(meter, purpose, Owner::Relay(id)) };
        self.pursue(now, call_id, call, (head, args), under, None);
        Ok(())
    }

    /// The call for the request `id` has ended. If its frames went through, so has the request.
    #[inline]
    pub(super) fn on_relay_ended(
        &mut self,
        now: Instant,
        id: RequestId,
        outcome: Result<Response, Error>,
    ) {
        match outcome {
            Err(error) if error.code() == ErrorCode::NoPeer => {
                self.fail(now, id, ErrorCode::Declined.with(error))
            }
            outcome => self.answer(now, id, outcome),
        }
    }

    /// The arguments in a relayed request's frames, for a Thrift peer.
    pub(super) fn unpack(&self, head: &RequestHead, cargo: &Cargo) -> Result<Args, Error> {
        let mut args = cargo.reassemble()?;
        check_size(&self.config, 0, args.len())?;
        head.scheme
            .read(&mut args, Role::Request)
            .map_err(|why| ErrorCode::BadRequest.with(why))?;
        Ok(args)
    }
}

#[cold]
fn no_route(head: &RequestHead) -> Error {
    ErrorCode::Declined.with(match head.transport.get("rd").unwrap_or(&head.service) {
        "" => "the call names no service, and the router has no default_service".into(),
        service => format!("the router knows no peer of the service {service:?}"),
    })
}

//! The router's own service: advertisements, and questions about them.

use std::net::{IpAddr, SocketAddrV4};

use tchannel_core::{Address, Error, ErrorCode, Origin, Peer, hyperbahn};
use tchannel_rs::{BoxError, Channel, Request, Response, internal};

use crate::config::Advertise;
use crate::registry::Instance;
use crate::table::Shared;

/// `tls` says that the router calls its peers with TLS.
pub fn register(channel: &Channel, table: &Shared, tls: bool) -> Result<(), BoxError> {
    let [json, thrift] =
        ["json", "thrift"].map(|scheme| channel.scheme(scheme).for_service(hyperbahn::SERVICE));
    for (endpoint, present) in [(hyperbahn::ADVERTISE, true), (hyperbahn::UNADVERTISE, false)] {
        let table = table.clone();
        json.register(endpoint, move |request| advertise(table.clone(), request, present, tls))?;
    }
    let engine = channel.clone();
    Ok(thrift.register(hyperbahn::DISCOVER, move |request| discover(engine.clone(), request))?)
}

pub fn check_name(service: &str) -> Result<(), Error> {
    match hyperbahn::is_reserved(crate::NAME, service) {
        true => Err(refusal(format_args!("the router serves {service:?} itself"))),
        false => hyperbahn::check_service(service),
    }
}

async fn advertise(
    table: Shared,
    request: Request,
    present: bool,
    tls: bool,
) -> Result<Response<&'static str>, BoxError> {
    let (origin, certificate) =
        internal::origin(&request.context).await.ok_or("the caller has gone")?;
    let mut table = table.lock();
    let checked = hyperbahn::read_advertisement(&request.body).and_then(|services| {
        let (policy, mut instances) = (&table.routes.advertise, Vec::new());
        let address = listener(&origin, policy)?;
        for service in services {
            check_name(&service)?;
            let tls_name =
                certified_name(&service, certificate.as_deref(), policy)?.filter(|_| tls);
            let key = (service, address.to_string());
            if !table.registry.has_room_for(&key) {
                return Err(ErrorCode::Busy.with("the router's registry is full"));
            }
            instances.push((
                key,
                Instance { address: address.clone(), tchannel: true, weight: None, tls_name },
            ));
        }
        Ok(instances)
    });
    let instances = checked
        .inspect_err(|why| log::warn!("refused an advertisement from {}: {why}", origin.socket));
    for (key, instance) in instances.map_err(tchannel_rs::Error::from)? {
        table.change(key, present.then_some(instance));
    }
    Ok(Response::new(r#"{"connectionCount":1}"#))
}

/// Where an advertiser is to be called. The router will dial it, so it must be the advertiser's own
/// IP address or one in the listed networks.
fn listener(
    Origin { socket, listens_on, .. }: &Origin,
    policy: &Advertise,
) -> Result<Address, Error> {
    let listed = |address| policy.networks.as_ref().map(|networks| networks.contains(address));
    match listens_on {
        _ if listed(socket) == Some(false) => Err(refusal(format_args!(
            "{} may not advertise: it is in none of the networks",
            socket.host
        ))),
        None => Err(refusal("the advertiser's handshake names no port that it listens on")),
        Some(claimed) if claimed.ip().is_some_and(|ip| ip.is_unspecified()) => {
            Ok(Address { port: claimed.port, ..socket.clone() })
        }
        Some(claimed) if claimed.host == socket.host || listed(claimed) == Some(true) => {
            Ok(claimed.clone())
        }
        Some(claimed) => Err(refusal(format_args!(
            "{} cannot advertise {claimed}, which is in none of the router's networks",
            socket.host
        ))),
    }
}

/// The name in `certificate` that entitles it to `service`, if one is needed.
fn certified_name(
    service: &str,
    certificate: Option<&[u8]>,
    policy: &Advertise,
) -> Result<Option<String>, Error> {
    let Some(patterns) = &policy.certificates else { return Ok(None) };
    let certificate =
        certificate.ok_or_else(|| refusal("advertising needs a client certificate"))?;
    let mut names = patterns.iter().map(|pattern| pattern.replace("{service}", service));
    match names.find(|name| name == "*" || tchannel_tls::has_name(certificate, name)) {
        // An IP address is checked anyway.
        Some(name) => Ok(Some(name).filter(|name| name != "*" && name.parse::<IpAddr>().is_err())),
        None => Err(refusal(format_args!(
            "the client certificate has no name that may advertise {service:?}"
        ))),
    }
}

async fn discover(channel: Channel, request: Request) -> Result<Response, BoxError> {
    let service = hyperbahn::read_query(&request.body).map_err(tchannel_rs::Error::from)?;
    let asked = service.clone();
    let peers = internal::with_engine(&channel, move |engine, _| engine.peers_of(&asked)).await;
    // The answer has room for nothing but IPv4 addresses of TChannel peers.
    let address = |peer: Peer| match (peer.dialect, peer.address.ip()) {
        (None, Some(IpAddr::V4(ip))) => Some(SocketAddrV4::new(ip, peer.address.port)),
        _ => None,
    };
    let found = Vec::from_iter(
        peers.iter().flatten().filter_map(|state| address(Peer::parse(&state.peer).ok()?)),
    );
    match hyperbahn::write_found(&service, &found)? {
        (body, true) => Err(tchannel_rs::Error::application(Response::new(body)).into()),
        (body, false) => Ok(Response::new(body)),
    }
}

fn refusal(why: impl std::fmt::Display) -> Error {
    ErrorCode::BadRequest.with(why)
}

//! The `hyperbahn` service, which the router serves itself: advertise, unadvertise and discover,
//! with the checks on who may advertise.

use std::net::{IpAddr, SocketAddrV4};

use tchannel_core::{Address, Error, ErrorCode, Origin, Peer, hyperbahn};
use tchannel_rs::{BoxError, Channel, Request, Response, internal};

use crate::config::AdvertisePolicy;
use crate::registry::Instance;
use crate::table::SharedTable;

/// Registers the service's handlers. `tls` is true if the router dials its peers with TLS.
pub fn register(channel: &Channel, table: &SharedTable, tls: bool) -> Result<(), BoxError> {
    let [json, thrift] =
        ["json", "thrift"].map(|scheme| channel.scheme(scheme).for_service(hyperbahn::SERVICE));
    for (endpoint, present) in [(hyperbahn::ADVERTISE, true), (hyperbahn::UNADVERTISE, false)] {
        let table = table.clone();
        json.register(endpoint, move |request| advertise(table.clone(), request, present, tls))?;
    }
    let engine = channel.clone();
    Ok(thrift.register(hyperbahn::DISCOVER, move |request| discover(engine.clone(), request))?)
}

/// Refuses a name that is invalid or reserved for the router.
pub fn check_service_name(service: &str) -> Result<(), Error> {
    match hyperbahn::is_reserved(crate::NAME, service) {
        true => Err(bad_request(format_args!("the router serves {service:?} itself"))),
        false => hyperbahn::check_service(service),
    }
}

/// Adds the caller to the registry if `present`, and otherwise removes the caller.
async fn advertise(
    table: SharedTable,
    request: Request,
    present: bool,
    tls: bool,
) -> Result<Response<&'static str>, BoxError> {
    let (origin, certificate) =
        internal::origin(&request.context).await.ok_or("the caller has gone")?;
    let mut table = table.lock();
    let checked = hyperbahn::read_advertisement(&request.body).and_then(|services| {
        let (policy, mut instances) = (&table.routes.advertise, Vec::new());
        let address = advertised_address(&origin, policy)?;
        for service in services {
            check_service_name(&service)?;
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
        table.set_instance(key, present.then_some(instance));
    }
    Ok(Response::new(r#"{"connectionCount":1}"#))
}

/// The address to register for an advertiser. Because the router will dial this address, it must be
/// the advertiser's own IP address or lie in the policy's networks.
fn advertised_address(
    Origin { socket, listens_on, .. }: &Origin,
    policy: &AdvertisePolicy,
) -> Result<Address, Error> {
    let listed = |address| policy.networks.as_ref().map(|networks| networks.contains(address));
    match listens_on {
        _ if listed(socket) == Some(false) => Err(bad_request(format_args!(
            "{} may not advertise: it is in none of the networks",
            socket.host
        ))),
        None => Err(bad_request("the advertiser's handshake names no port that it listens on")),
        Some(claimed) if claimed.ip().is_some_and(|ip| ip.is_unspecified()) => {
            Ok(Address { port: claimed.port, ..socket.clone() })
        }
        Some(claimed) if claimed.host == socket.host || listed(claimed) == Some(true) => {
            Ok(claimed.clone())
        }
        Some(claimed) => Err(bad_request(format_args!(
            "{} cannot advertise {claimed}, which is in none of the router's networks",
            socket.host
        ))),
    }
}

/// Checks that the client certificate may advertise `service`. Returns the matching DNS name, which
/// the router verifies when it dials the instance.
fn certified_name(
    service: &str,
    certificate: Option<&[u8]>,
    policy: &AdvertisePolicy,
) -> Result<Option<String>, Error> {
    let Some(patterns) = &policy.certificates else { return Ok(None) };
    let certificate =
        certificate.ok_or_else(|| bad_request("advertising needs a client certificate"))?;
    let mut names = patterns.iter().map(|pattern| pattern.replace("{service}", service));
    match names.find(|name| name == "*" || tchannel_tls::has_name(certificate, name)) {
        // An IP address need not be stored: TLS verifies the dialed address by default.
        Some(name) => Ok(Some(name).filter(|name| name != "*" && name.parse::<IpAddr>().is_err())),
        None => Err(bad_request(format_args!(
            "the client certificate has no name that may advertise {service:?}"
        ))),
    }
}

async fn discover(channel: Channel, request: Request) -> Result<Response, BoxError> {
    let service = hyperbahn::read_query(&request.body).map_err(tchannel_rs::Error::from)?;
    let asked = service.clone();
    let peers = internal::with_engine(&channel, move |engine, _| engine.peers_of(&asked)).await;
    // Hyperbahn's response can describe only TChannel peers with IPv4 addresses.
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

fn bad_request(why: impl std::fmt::Display) -> Error {
    ErrorCode::BadRequest.with(why)
}

//! Finds the handler for a request.

use crate::call::check_name;
use crate::{Error, ErrorCode, HandlerId, Map, Name, Scheme};

#[derive(Debug)]
pub(super) struct Handlers {
    endpoints: Map<(Name, Name), Vec<(Scheme, HandlerId)>>,
    /// Every service, and its fallback handler.
    services: Map<Name, Option<HandlerId>>,
    /// Whether each handler takes streams.
    streamed: Vec<bool>,
}

impl Handlers {
    pub fn new(own_service: Name, seed: u64) -> Self {
        let mut services = crate::map(seed);
        services.insert(own_service, None);
        Self { endpoints: crate::map(seed), services, streamed: Vec::new() }
    }

    /// A route that is registered again keeps its id, so that the new handler replaces the old.
    pub fn add(
        &mut self,
        service: &str,
        route: Option<(Scheme, &str)>,
        streamed: bool,
    ) -> Result<HandlerId, Error> {
        check_route(Some(service), route.as_ref().map(|(scheme, endpoint)| (scheme, *endpoint)))?;
        let fresh = HandlerId(self.streamed.len() as u32);
        let fallback = self.services.entry(service.into()).or_default();
        let id = match route {
            None => *fallback.get_or_insert(fresh),
            Some((scheme, endpoint)) => {
                let key = (service.into(), routed_by(&scheme, endpoint.into()));
                let schemes = self.endpoints.entry(key).or_default();
                schemes
                    .iter()
                    .find(|(known, _)| *known == scheme)
                    .map(|(_, id)| *id)
                    .unwrap_or_else(|| {
                        schemes.push((scheme, fresh));
                        fresh
                    })
            }
        };
        match self.streamed.get_mut(id.0 as usize) {
            Some(known) => *known = streamed,
            None => self.streamed.push(streamed),
        }
        Ok(id)
    }

    #[inline]
    pub fn takes_streams(&self, id: HandlerId) -> bool {
        self.streamed[id.0 as usize]
    }

    /// Whether the channel's own `Meta` service is to answer this.
    pub fn leaves_to_meta(&self, service: &Name, endpoint: &Name) -> bool {
        let schemes = self.endpoints.get(&(service.clone(), endpoint.clone()));
        let replaced = schemes
            .is_some_and(|schemes| schemes.iter().any(|(known, _)| *known == Scheme::THRIFT));
        !replaced && (service == super::meta::ANY_SERVICE || self.services.contains_key(service))
    }

    pub fn find(
        &self,
        service: &Name,
        endpoint: &Name,
        scheme: &Scheme,
    ) -> Result<HandlerId, Error> {
        let schemes = self.endpoints.get(&(service.clone(), routed_by(scheme, endpoint.clone())));
        let schemes = schemes.map_or(&[][..], Vec::as_slice);
        if let Some((_, id)) = schemes.iter().find(|(known, _)| known == scheme) {
            return Ok(*id);
        }
        Err(ErrorCode::BadRequest.with(match self.services.get(service) {
            _ if !schemes.is_empty() => {
                let known: Vec<_> = schemes.iter().map(|(known, _)| known.0.as_str()).collect();
                format!("{service}::{endpoint} takes {}, not {scheme}", known.join(" or "))
            }
            Some(Some(fallback)) => return Ok(*fallback),
            Some(None) if *scheme == Scheme::HTTP => {
                format!("the service {service:?} serves no HTTP")
            }
            Some(None) => format!("the service {service:?} has no endpoint {endpoint:?}"),
            None => format!("unknown service {service:?}"),
        }))
    }
}

#[inline]
fn routed_by(scheme: &Scheme, endpoint: Name) -> Name {
    if *scheme == Scheme::HTTP { Name::default() } else { endpoint }
}

/// Finds out whether [`Channel::register`](super::Channel::register) would refuse its arguments.
pub fn check_route(service: Option<&str>, route: Option<(&Scheme, &str)>) -> Result<(), Error> {
    service.map_or(Ok(()), |service| check_name("a service name", service))?;
    route.map_or(Ok(()), |(scheme, endpoint)| {
        check_name("a scheme name", &scheme.0)?;
        super::check_endpoint(endpoint)
    })
}

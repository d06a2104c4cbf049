//! Which peers each service has, kept up with peer files and DNS.

use std::collections::BTreeSet;
use std::mem;
use std::time::Instant;

use super::balance::{Balancer, Verdict};
use super::budget::RetryBudget;
use super::drain::Stage;
use super::shares::Shares;
use super::{Channel, Event, Level, Lookup, LookupId, PeerState, Timer, sorted};
use crate::call::check_name;
use crate::source::{Listed, Source};
use crate::{CallId, Error, ErrorCode, Name};

/// The peers of one service, or under the empty name those of all the others.
#[derive(Debug)]
pub(super) struct Group {
    pub balancer: Balancer,
    pub budget: RetryBudget,
    /// Calls that wait for the first answer to a lookup.
    pub waiting: BTreeSet<CallId>,
    pub shares: Shares,
    fixed: Vec<Listed>,
    watches: Vec<LookupId>,
}

/// A peer file or a name.
#[derive(Debug)]
pub(super) struct Watch {
    group: Name,
    source: Source,
    /// None until the first answer.
    found: Option<Vec<Listed>>,
    fault: Option<String>,
    timer: Option<Instant>,
}

impl Channel {
    /// Replaces the peers of `service`, or with none those of every service that has none of its own.
    /// An entry is a peer, `file://PATH` or `dns+PEER`.
    pub fn set_peers(
        &mut self,
        now: Instant,
        service: Option<&str>,
        peers: &[Name],
    ) -> Result<(), Error> {
        let name = self.replace_sources(service, peers)?;
        self.resume_waiting(now, &name);
        Ok(())
    }

    pub(super) fn replace_sources(
        &mut self,
        service: Option<&str>,
        peers: &[Name],
    ) -> Result<Name, Error> {
        service.map_or(Ok(()), |service| check_name("a service name", service))?;
        let sources: Vec<_> =
            peers.iter().map(|peer| Source::parse(peer)).collect::<Result<_, _>>()?;
        let name = Name::from(service.unwrap_or_default());
        let mut group = self.groups.remove(&name).unwrap_or_else(|| Group {
            balancer: Balancer::new(self.config.seed),
            budget: RetryBudget::default(),
            waiting: BTreeSet::new(),
            shares: Shares::new(self.config.seed),
            fixed: Vec::new(),
            watches: Vec::new(),
        });
        let mut old = mem::take(&mut group.watches);
        group.fixed.clear();
        for source in sources {
            let kept = old.iter().position(|id| self.watches[id].source == source);
            match (source, kept) {
                (Source::Fixed(listed), _) => group.fixed.push(listed),
                (_, Some(place)) => group.watches.push(old.swap_remove(place)),
                (source, None) => {
                    let id = LookupId(self.next_id());
                    let watch = Watch {
                        group: name.clone(),
                        source,
                        found: None,
                        fault: None,
                        timer: None,
                    };
                    self.watches.insert(id, watch);
                    group.watches.push(id);
                    self.look_up(id);
                }
            }
        }
        for id in old {
            let timer = self.watches.remove(&id).and_then(|watch| watch.timer);
            timer.inspect(|due| self.timers.clear(*due, Timer::Lookup(id)));
        }
        self.groups.insert(name.clone(), group);
        self.gather_peers(&name);
        Ok(name)
    }

    /// Takes the answer to an [`Event::Lookup`], or why there is none. The last good answer holds
    /// until there is another.
    pub fn handle_lookup(&mut self, now: Instant, id: LookupId, answer: Result<&[u8], &str>) {
        let Some(watch) = self.watches.get_mut(&id) else { return };
        let (interval, what) = match watch.source.lookup() {
            Some(Lookup::File(path)) => {
                (self.config.peer_file_interval, format!("read the peer file {path}"))
            }
            Some(Lookup::Host(host)) => (self.config.dns_interval, format!("resolve {host}")),
            None => return,
        };
        let next = (self.stage == Stage::Open).then(|| now + interval);
        self.timers.reset(&mut watch.timer, next, Timer::Lookup(id));
        let (group, found) = (watch.group.clone(), watch.found.get_or_insert_default());
        match answer
            .map_err(String::from)
            .and_then(|answer| watch.source.read(answer, self.config.tls))
        {
            Ok(peers) => {
                watch.fault = None;
                if *found != peers {
                    *found = peers;
                    self.gather_peers(&group);
                }
            }
            Err(why) => {
                let fault = format!("cannot {what}: {why}");
                if watch.fault.replace(fault.clone()).is_none_or(|last| last != fault) {
                    self.log(Level::Warn, fault);
                }
            }
        }
        self.resume_waiting(now, &group);
    }

    pub(super) fn look_up(&mut self, id: LookupId) {
        let Some(watch) = self.watches.get_mut(&id) else { return };
        watch.timer = None;
        self.events.extend(watch.source.lookup().map(|lookup| Event::Lookup(id, lookup)));
    }

    pub(super) fn stop_lookups(&mut self) {
        for (id, watch) in &mut self.watches {
            self.timers.reset(&mut watch.timer, None, Timer::Lookup(*id));
        }
    }

    fn gather_peers(&mut self, name: &Name) {
        let Some(group) = self.groups.get_mut(name) else { return };
        let found = group.watches.iter().filter_map(|id| self.watches[id].found.as_ref());
        for peer in group.balancer.replace(group.fixed.iter().chain(found.flatten())) {
            if !self.groups.values().any(|group| group.balancer.contains(&peer)) {
                self.forget_peer(&peer);
            }
        }
    }

    /// Also drops a group that has no source left.
    fn resume_waiting(&mut self, now: Instant, name: &Name) {
        let Some(group) = self.groups.get_mut(name) else { return };
        let waiting = mem::take(&mut group.waiting);
        if group.fixed.is_empty() && group.watches.is_empty() {
            self.groups.remove(name);
        }
        for id in waiting {
            self.attempt_again(now, id);
        }
    }

    /// The name of the group that calls to `service` go to.
    #[inline]
    pub(super) fn group_for(&self, service: &str) -> Name {
        self.groups.get_key_value(service).map(|(name, _)| name.clone()).unwrap_or_default()
    }

    /// Why a group has no peer; or none, if it may have one soon.
    #[cold]
    pub(super) fn why_no_peer(&self, name: &Name, service: &str) -> Option<Error> {
        let mut watches = self
            .groups
            .get(name)
            .into_iter()
            .flat_map(|group| &group.watches)
            .map(|id| &self.watches[id]);
        if watches.clone().any(|watch| watch.found.is_none()) {
            return None;
        }
        Some(ErrorCode::NoPeer.with(match watches.find_map(|watch| watch.fault.as_ref()) {
            Some(fault) => format!("the service {service:?} has no peer: {fault}"),
            None => format!("the call names no peer and the channel has none for {service:?}"),
        }))
    }

    /// Sets `peer` aside for every service, as it cannot be reached or drains.
    pub(super) fn set_aside(&mut self, now: Instant, peer: &Name) {
        let jitter = self.jitter(now);
        for group in self.groups.values_mut() {
            group.balancer.judge(now, peer, Verdict::Down, jitter);
        }
    }

    /// The services that have peers of their own, in order.
    pub fn services(&self) -> Vec<Name> {
        sorted(self.groups.keys().filter(|name| !name.is_empty()).cloned())
    }

    /// The peers that `service` has of its own.
    pub fn peers_of(&self, service: &str) -> Vec<PeerState> {
        self.groups.get(service).into_iter().flat_map(|group| group.balancer.peers()).collect()
    }
}

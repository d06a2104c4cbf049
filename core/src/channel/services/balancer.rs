//! The load balancer of one service. It owns the service's peers, their loads and their health.
//!
//! A call goes to the peer with the fewest calls in flight for its weight, and ties go round by
//! stride scheduling. A call with a shard key goes by rendezvous hashing instead. Outlier ejection
//! keeps calls from a failing peer until a probe has reached it.

use std::cmp::Reverse;
use std::time::{Duration, Instant};

use crate::channel::event::PeerState;
use crate::peer_source::WeightedPeer;
use crate::{ErrorCode, Map, Name};

/// The time from an ejection to the probe doubles from the first of these to the second.
const FIRST_EJECTION: Duration = Duration::from_secs(1);
const LONGEST_EJECTION: Duration = Duration::from_secs(16);
/// A peer is ejected after this many consecutive failures, and suspect after as many short timeouts.
const MAX_FAILURES: u8 = 5;
/// A suspect peer is ejected if it does not answer its probe in this time.
const SUSPECT_PROBE_TIMEOUT: Duration = Duration::from_millis(200);
/// How many peers a call compares, so that choosing costs the same among a thousand.
const CANDIDATES: usize = 16;
/// A stride is this divided by a weight. It is large, so that the division keeps its precision.
const STRIDE_SCALE: u64 = 1 << 24;

#[derive(Debug)]
struct Member {
    name: Name,
    hash: u64,
    stride: u64,
    takes_only_thrift: bool,
    in_flight: u64,
    /// Grows by `stride` with each call. Among equally loaded peers the lowest is next.
    pass: u64,
    consecutive_failures: u8,
    /// Since its last answer.
    short_timeouts: u8,
    /// How long the peer was last ejected, if no call has succeeded since.
    last_ejection: Option<Duration>,
    health: Health,
}

/// ```text
/// Healthy ◀──▶ Suspect
///  │   ▲          │
///  │   └──────────│──────────┐
///  └──────────▶ Ejected ◀──▶ Probing
/// ```
///
/// A service's only peer is healthy again as soon as it answers a call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Health {
    Healthy,
    /// Calls keep timing out too soon to show whether it is at fault. It still gets calls, while a
    /// quick probe decides.
    Suspect {
        probed: bool,
    },
    /// Gets calls only as a last resort, and a probe from this time on.
    Ejected(Instant),
    Probing,
}

impl Health {
    #[inline]
    fn is_ejected(self) -> bool {
        matches!(self, Self::Ejected(_) | Self::Probing)
    }
}

/// A ping that is to find out whether a peer is well.
#[derive(Debug, PartialEq, Eq)]
pub struct Probe {
    pub peer: Name,
    /// Set for a peer that still gets calls. An ejected one has as long as a handshake.
    pub timeout: Option<Duration>,
}

/// What has been learnt about a peer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Answered,
    Failed,
    /// The call timed out, but its caller had given it very little time.
    ShortTimeout,
    /// The peer cannot be reached, or drains.
    Down,
    ProbeAnswered,
    ProbeFailed,
}

impl Verdict {
    /// What a call's outcome says about its peer. An error that is the caller's doing says nothing.
    #[inline]
    pub fn of(error: Option<ErrorCode>) -> Option<Self> {
        use ErrorCode::*;
        match error {
            None => Some(Self::Answered),
            Some(Cancelled | BadRequest | Unhealthy | NoPeer) => None,
            Some(_) => Some(Self::Failed),
        }
    }
}

/// Which peers a call prefers, and which it cannot use.
#[derive(Clone, Copy)]
pub struct PeerFilter<'a> {
    pub shard_key: Option<&'a str>,
    /// The peers that the call has been sent to.
    pub tried: &'a [Name],
    /// A peer that takes only Thrift could take the call.
    pub is_thrift: bool,
}

#[derive(Debug)]
pub struct Balancer {
    members: Vec<Member>,
    positions: Map<Name, usize>,
    /// Where the next call's candidates start.
    cursor: usize,
    /// The highest pass that a peer had when it was chosen. A new or idle peer starts from here.
    pass: u64,
    /// No probe is due before this.
    next_probe: Option<Instant>,
}

impl Balancer {
    pub fn new(seed: u64) -> Self {
        let (members, positions) = (Vec::new(), crate::map(seed));
        Self { members, positions, cursor: seed as u32 as usize, pass: 0, next_probe: None }
    }

    pub fn len(&self) -> usize {
        self.members.len()
    }

    pub fn contains(&self, name: &str) -> bool {
        self.positions.contains_key(name)
    }

    pub fn peers(&self) -> impl Iterator<Item = PeerState> {
        self.members.iter().map(|member| PeerState {
            peer: member.name.clone(),
            calls: member.in_flight as usize,
            set_aside: member.health.is_ejected(),
        })
    }

    /// Replaces the peers, and returns those that have left. The others keep their state.
    pub fn replace<'a>(&mut self, peers: impl Iterator<Item = &'a WeightedPeer>) -> Vec<Name> {
        let mut old = Vec::from_iter(self.members.drain(..).map(Some));
        let old_positions = self.positions.clone();
        self.positions.clear();
        for WeightedPeer { peer, weight } in peers {
            let name = Name::from(peer.to_string());
            if self.positions.contains_key(&name) {
                continue;
            }
            let known = old_positions.get(&name).and_then(|position| old[*position].take());
            self.positions.insert(name.clone(), self.members.len());
            let member = known.unwrap_or_else(|| Member {
                name,
                hash: fnv(&peer.address.to_string()),
                stride: 0,
                takes_only_thrift: peer.takes_only_thrift(),
                in_flight: 0,
                pass: self.pass,
                consecutive_failures: 0,
                short_timeouts: 0,
                last_ejection: None,
                health: Health::Healthy,
            });
            self.members.push(Member { stride: STRIDE_SCALE / u64::from(*weight), ..member });
        }
        old.into_iter().flatten().map(|member| member.name).collect()
    }

    /// The best peer for a call, and whether that peer is healthy.
    #[inline]
    pub fn choose(&self, filter: PeerFilter<'_>) -> Option<(&Name, bool)> {
        let unfit = |member: &Member| member.takes_only_thrift && !filter.is_thrift;
        let flaws = |member: &Member| (unfit(member), member.health.is_ejected());
        // A first attempt goes even to an unfit peer, whose error then says what is wrong.
        let allowed = |member: &&Member| {
            filter.tried.is_empty() || !(unfit(member) || filter.tried.contains(&member.name))
        };
        let best = if let Some(key) = filter.shard_key.map(fnv) {
            let rank = |member: &&Member| (flaws(member), Reverse(mix(key ^ member.hash)));
            self.members.iter().filter(allowed).min_by_key(rank)
        } else {
            let (later, first) = self.members.split_at(self.cursor.checked_rem(self.len())?);
            let mut flawless = 0;
            let candidates = first.iter().chain(later).filter(allowed).take_while(|member| {
                flawless += usize::from(flaws(member) == (false, false));
                flawless <= CANDIDATES
            });
            candidates
                .min_by_key(|member| (flaws(member), member.in_flight * member.stride, member.pass))
        };
        best.map(|member| (&member.name, !member.health.is_ejected()))
    }

    /// Raises the peer's in-flight count. Returns false if the peer has left.
    #[inline]
    pub fn begin_call(&mut self, peer: &str) -> bool {
        let Some(member) = self.positions.get(peer).map(|at| &mut self.members[*at]) else {
            return false;
        };
        self.cursor = self.cursor.wrapping_add(1);
        self.pass = self.pass.max(member.pass);
        member.in_flight += 1;
        member.pass = self.pass.wrapping_add(member.stride);
        true
    }

    /// Lowers the peer's in-flight count, and records the verdict. Returns true if this ejects the peer.
    #[inline]
    pub fn end_call(
        &mut self,
        now: Instant,
        peer: &str,
        verdict: Option<Verdict>,
        jitter: impl FnOnce() -> f64,
    ) -> bool {
        let is_only_peer = self.members.len() == 1;
        let Some(member) = self.positions.get(peer).map(|at| &mut self.members[*at]) else {
            return false;
        };
        member.in_flight = member.in_flight.saturating_sub(1);
        if verdict == Some(Verdict::Answered) && (!member.health.is_ejected() || is_only_peer) {
            (member.consecutive_failures, member.short_timeouts, member.last_ejection) =
                (0, 0, None);
            member.health = Health::Healthy;
            return false;
        }
        verdict.is_some_and(|verdict| self.record(now, peer, verdict, jitter()))
    }

    /// Updates the peer's health. Returns true if this ejects a healthy peer. `jitter` is from 0 to 1.
    pub fn record(&mut self, now: Instant, peer: &str, verdict: Verdict, jitter: f64) -> bool {
        let Some(&at) = self.positions.get(peer) else { return false };
        let health = self.members[at].health;
        let eject = match (verdict, health) {
            (Verdict::Down, Health::Healthy | Health::Suspect { .. })
            | (Verdict::ProbeFailed, Health::Probing) => true,
            (Verdict::ShortTimeout, Health::Healthy) => {
                let member = &mut self.members[at];
                member.short_timeouts = (member.short_timeouts + 1) % MAX_FAILURES;
                if member.short_timeouts == 0 {
                    (member.health, self.next_probe) =
                        (Health::Suspect { probed: false }, Some(now));
                }
                false
            }
            (Verdict::ProbeFailed, Health::Suspect { .. })
                if 2 * self.ejected_count() < self.len() =>
            {
                true
            }
            (Verdict::Failed, Health::Healthy | Health::Suspect { .. }) => {
                let failures = &mut self.members[at].consecutive_failures;
                *failures = MAX_FAILURES.min(*failures + 1);
                // When most peers fail, the cause is not with them.
                *failures == MAX_FAILURES && 2 * self.ejected_count() < self.len()
            }
            (Verdict::ProbeAnswered, Health::Probing)
            | (Verdict::ProbeAnswered | Verdict::ProbeFailed, Health::Suspect { .. }) => {
                self.members[at].health = Health::Healthy;
                false
            }
            _ => false,
        };
        if eject {
            let member = &mut self.members[at];
            let time =
                member.last_ejection.map_or(FIRST_EJECTION, |last| LONGEST_EJECTION.min(2 * last));
            let due = now + time.mul_f64(0.5 + jitter / 2.0);
            (member.last_ejection, member.health) = (Some(time), Health::Ejected(due));
            self.next_probe = Some(self.next_probe.map_or(due, |next| next.min(due)));
        }
        eject && !health.is_ejected()
    }

    fn ejected_count(&self) -> usize {
        self.members.iter().filter(|member| member.health.is_ejected()).count()
    }

    /// The peers to probe now. A service's only peer needs no probe: it gets every call.
    #[inline]
    pub fn take_due_probes(&mut self, now: Instant) -> Vec<Probe> {
        let mut probes = Vec::new();
        if self.members.len() > 1 && self.next_probe.take_if(|due| *due <= now).is_some() {
            for member in &mut self.members {
                match member.health {
                    Health::Ejected(due) if due <= now => {
                        member.health = Health::Probing;
                        probes.push(Probe { peer: member.name.clone(), timeout: None });
                    }
                    Health::Suspect { probed: false } => {
                        member.health = Health::Suspect { probed: true };
                        probes.push(Probe {
                            peer: member.name.clone(),
                            timeout: Some(SUSPECT_PROBE_TIMEOUT),
                        });
                    }
                    Health::Ejected(due) => {
                        self.next_probe = Some(self.next_probe.map_or(due, |next| next.min(due)))
                    }
                    _ => {}
                }
            }
        }
        probes
    }
}

/// FNV-1a. Together with [`mix`] it is a documented format (`docs/resilience.md`), because all
/// callers in a fleet must send a shard key to the same peer.
fn fnv(text: &str) -> u64 {
    text.bytes().fold(0xcbf2_9ce4_8422_2325, |hash, byte| {
        (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3)
    })
}

/// The finalizer of SplitMix64.
fn mix(value: u64) -> u64 {
    let value = (value ^ (value >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let value = (value ^ (value >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    value ^ (value >> 31)
}

#[cfg(test)]
mod tests {
    use super::Verdict::*;
    use super::*;
    use crate::Peer;

    const ANY: PeerFilter<'_> = PeerFilter { shard_key: None, tried: &[], is_thrift: false };

    fn balancer(peers: &[(&str, u32)]) -> Balancer {
        let listed = |(peer, weight): &(&str, u32)| WeightedPeer {
            peer: Peer::parse(peer).unwrap(),
            weight: *weight,
        };
        let mut balancer = Balancer::new(0);
        balancer.replace(Vec::from_iter(peers.iter().map(listed)).iter());
        balancer
    }

    fn ejected(balancer: &Balancer) -> Vec<bool> {
        balancer.peers().map(|peer| peer.set_aside).collect()
    }

    #[test]
    fn calls_are_shared_by_weight_whether_or_not_they_overlap() {
        for (weights, overlap, expected) in [
            ([10, 10, 10], false, [20, 20, 20]),
            ([10, 10, 10], true, [20, 20, 20]),
            ([10, 20, 30], false, [10, 20, 30]),
            ([10, 20, 30], true, [10, 20, 30]),
        ] {
            let names = ["a:1", "b:1", "c:1"];
            let mut balancer = balancer(&Vec::from_iter(names.into_iter().zip(weights)));
            let mut counts = [0i32; 3];
            for _ in 0..60 {
                let peer = balancer.choose(ANY).unwrap().0.clone();
                counts[balancer.positions[&peer]] += 1;
                balancer.begin_call(&peer);
                if !overlap {
                    balancer.end_call(Instant::now(), &peer, Some(Answered), || 0.0);
                }
            }
            let near = counts.iter().zip(expected).all(|(count, share)| (count - share).abs() <= 1);
            assert!(near, "{weights:?} gave {counts:?}");
        }
    }

    #[test]
    fn a_fit_and_healthy_peer_is_preferred_and_a_tried_one_excluded() {
        let (thrift, busy, down) = ("ttheader://a:1", "b:1", "c:1");
        let mut balancer = balancer(&[(thrift, 10), (busy, 10), (down, 10)]);
        balancer.begin_call(busy);
        balancer.record(Instant::now(), down, Down, 0.0);
        for (is_thrift, tried, expected) in [
            (true, &[][..], Some((thrift, true))),
            (false, &[], Some((busy, true))),
            (true, &[thrift], Some((busy, true))),
            (false, &[busy], Some((down, false))),
            (false, &[busy, down], None),
        ] {
            let tried = Vec::from_iter(tried.iter().map(Name::new));
            let chosen = balancer.choose(PeerFilter { is_thrift, tried: &tried, ..ANY });
            assert_eq!(
                chosen.map(|(peer, healthy)| (peer.as_str(), healthy)),
                expected,
                "{tried:?}"
            );
        }
    }

    #[test]
    fn which_verdicts_eject_a_peer() {
        for (verdicts, is_ejected) in [
            (&[Down][..], true),
            (&[Failed; 4], false),
            (&[Failed; 5], true),
            (&[Failed, Failed, Failed, Failed, Answered, Failed], false),
            (&[Down, Answered], true),
            (&[Down, ProbeAnswered], true),
        ] {
            let mut balancer = balancer(&[("a:1", 10), ("b:1", 10)]);
            for verdict in verdicts {
                balancer.end_call(Instant::now(), "a:1", Some(*verdict), || 0.0);
            }
            assert_eq!(ejected(&balancer), [is_ejected, false], "{verdicts:?}");
        }
    }

    #[test]
    fn failures_eject_half_of_the_peers_at_most() {
        let names = ["a:1", "b:1", "c:1", "d:1"];
        let mut balancer = balancer(&names.map(|name| (name, 10)));
        for peer in names.repeat(5) {
            balancer.record(Instant::now(), peer, Failed, 0.0);
        }
        assert_eq!(ejected(&balancer), [true, true, false, false]);
    }

    #[test]
    fn a_run_of_short_timeouts_gets_a_probe_which_alone_can_eject() {
        let run = [ShortTimeout; 5];
        // The verdicts before the probe, whether there is one, the verdicts after it, and the result.
        for (before, is_probed, after, is_ejected) in [
            (&run[..4], false, &[][..], false),
            (
                &[ShortTimeout, ShortTimeout, Answered, ShortTimeout, ShortTimeout, ShortTimeout],
                false,
                &[],
                false,
            ),
            (&run, true, &run, false),
            (&run, true, &[ProbeAnswered], false),
            (&run, true, &[ProbeFailed], true),
            (&run, true, &[Answered, ProbeFailed], false),
        ] {
            let (mut balancer, now) = (balancer(&[("a:1", 10), ("b:1", 10)]), Instant::now());
            before
                .iter()
                .for_each(|verdict| _ = balancer.end_call(now, "a:1", Some(*verdict), || 0.0));
            assert_eq!(balancer.take_due_probes(now).len(), usize::from(is_probed), "{before:?}");
            after
                .iter()
                .for_each(|verdict| _ = balancer.end_call(now, "a:1", Some(*verdict), || 0.0));
            assert_eq!(ejected(&balancer), [is_ejected, false], "{after:?}");
            assert_eq!(balancer.take_due_probes(now), []);
        }
    }

    #[test]
    fn probes_back_off_until_one_is_answered() {
        let (mut balancer, mut now) = (balancer(&[("a:1", 10), ("b:1", 10)]), Instant::now());
        balancer.record(now, "a:1", Down, 1.0);
        for (seconds, verdict) in
            [1, 2, 4, 8, 16].map(|s| (s, ProbeFailed)).into_iter().chain([(16, ProbeAnswered)])
        {
            now += Duration::from_secs(seconds);
            assert!(balancer.take_due_probes(now - Duration::from_millis(1)).is_empty());
            assert_eq!(
                balancer.take_due_probes(now),
                [Probe { peer: "a:1".into(), timeout: None }]
            );
            balancer.record(now, "a:1", verdict, 1.0);
        }
        assert_eq!(ejected(&balancer), [false, false]);
    }
}

//! The peers of one service: whose turn it is, and who is set aside.

use std::cmp::Reverse;
use std::time::{Duration, Instant};

use crate::source::Listed;
use crate::{ErrorCode, Map, Name, PeerState};

const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(16);
/// Failed calls in a row after which a peer is set aside.
const STRIKES: u8 = 5;
/// How many peers a call compares, so that choosing costs the same among a thousand.
const WINDOW: usize = 16;
/// Divided by a weight, it keeps its precision.
const SCALE: u64 = 1 << 24;

#[derive(Debug)]
struct Member {
    name: Name,
    hash: u64,
    stride: u64,
    thrift: bool,
    /// Calls in flight.
    load: u64,
    /// Grows by `stride` with each call, and decides among equally loaded peers.
    pass: u64,
    strikes: u8,
    /// How long it was last set aside, if no call has succeeded since.
    pause: Option<Duration>,
    standing: Standing,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Standing {
    Good,
    /// Gets calls only as a last resort, and a probe from this time on.
    Aside(Instant),
    Probed,
}

/// What has been learnt about a peer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    Answered,
    Failed,
    /// It cannot be reached, or drains.
    Down,
    /// A probe was answered, or not.
    Probe(bool),
}

impl Verdict {
    /// None for an error that is the caller's doing.
    pub fn of(error: Option<ErrorCode>) -> Option<Self> {
        use ErrorCode::*;
        match error {
            None => Some(Self::Answered),
            Some(Cancelled | BadRequest | Unhealthy | NoPeer) => None,
            Some(_) => Some(Self::Failed),
        }
    }
}

/// What a call asks of its peer.
#[derive(Clone, Copy)]
pub(super) struct Wish<'a> {
    pub shard_key: Option<&'a str>,
    /// Those that it has been sent to.
    pub tried: &'a [Name],
    /// A Thrift peer could take it.
    pub thrift: bool,
}

#[derive(Debug)]
pub(super) struct Balancer {
    members: Vec<Member>,
    places: Map<Name, usize>,
    turn: usize,
    pass: u64,
    /// No probe is due before this.
    next_probe: Option<Instant>,
}

impl Balancer {
    pub fn new(seed: u64) -> Self {
        let (members, places) = (Vec::new(), crate::map(seed));
        Self { members, places, turn: seed as u32 as usize, pass: 0, next_probe: None }
    }

    pub fn len(&self) -> usize {
        self.members.len()
    }

    pub fn contains(&self, name: &str) -> bool {
        self.places.contains_key(name)
    }

    pub fn peers(&self) -> impl Iterator<Item = PeerState> {
        self.members.iter().map(|member| PeerState {
            peer: member.name.clone(),
            calls: member.load as usize,
            set_aside: member.standing != Standing::Good,
        })
    }

    /// Replaces the peers, and returns those that have left. The others keep their state.
    pub fn replace<'a>(&mut self, peers: impl Iterator<Item = &'a Listed>) -> Vec<Name> {
        let mut old = Vec::from_iter(self.members.drain(..).map(Some));
        let old_places = self.places.clone();
        self.places.clear();
        for Listed { peer, weight } in peers {
            let name = Name::from(peer.to_string());
            if self.places.contains_key(&name) {
                continue;
            }
            let known = old_places.get(&name).and_then(|place| old[*place].take());
            self.places.insert(name.clone(), self.members.len());
            let member = known.unwrap_or_else(|| Member {
                name,
                hash: fnv(&peer.address.to_string()),
                stride: 0,
                thrift: peer.dialect.is_some(),
                load: 0,
                pass: self.pass,
                strikes: 0,
                pause: None,
                standing: Standing::Good,
            });
            self.members.push(Member { stride: SCALE / u64::from(*weight), ..member });
        }
        old.into_iter().flatten().map(|member| member.name).collect()
    }

    /// The best peer for a call, and whether that is in good standing.
    #[inline]
    pub fn choose(&self, wish: Wish<'_>) -> Option<(&Name, bool)> {
        let unfit = |member: &Member| member.thrift && !wish.thrift;
        let flaws = |member: &Member| (unfit(member), member.standing != Standing::Good);
        // A first attempt goes even to an unfit peer, whose error then says what is wrong.
        let allowed = |member: &&Member| {
            wish.tried.is_empty() || !(unfit(member) || wish.tried.contains(&member.name))
        };
        let best = if let Some(key) = wish.shard_key.map(fnv) {
            let rank = |member: &&Member| (flaws(member), Reverse(mix(key ^ member.hash)));
            self.members.iter().filter(allowed).min_by_key(rank)
        } else {
            let (later, first) = self.members.split_at(self.turn.checked_rem(self.len())?);
            let mut good = 0;
            let window = first.iter().chain(later).filter(allowed).take_while(|member| {
                good += usize::from(flaws(member) == (false, false));
                good <= WINDOW
            });
            window.min_by_key(|member| (flaws(member), member.load * member.stride, member.pass))
        };
        best.map(|member| (&member.name, member.standing == Standing::Good))
    }

    /// Counts a call as `peer`'s load. Returns false if that has left.
    #[inline]
    pub fn begin(&mut self, peer: &str) -> bool {
        let Some(member) = self.places.get(peer).map(|place| &mut self.members[*place]) else {
            return false;
        };
        self.turn = self.turn.wrapping_add(1);
        self.pass = self.pass.max(member.pass);
        (member.load, member.pass) = (member.load + 1, self.pass.wrapping_add(member.stride));
        true
    }

    /// Ends that, and judges the peer as [`Self::judge`] does.
    #[inline]
    pub fn end(
        &mut self,
        now: Instant,
        peer: &str,
        verdict: Option<Verdict>,
        jitter: impl FnOnce() -> f64,
    ) -> bool {
        let lone = self.members.len() == 1;
        let Some(member) = self.places.get(peer).map(|place| &mut self.members[*place]) else {
            return false;
        };
        member.load = member.load.saturating_sub(1);
        if verdict == Some(Verdict::Answered) && (member.standing == Standing::Good || lone) {
            (member.strikes, member.pause, member.standing) = (0, None, Standing::Good);
            return false;
        }
        verdict.is_some_and(|verdict| self.judge(now, peer, verdict, jitter()))
    }

    /// Returns true if that sets a peer aside that was in good standing. `jitter` is from 0 to 1.
    pub fn judge(&mut self, now: Instant, peer: &str, verdict: Verdict, jitter: f64) -> bool {
        let Some(&place) = self.places.get(peer) else { return false };
        let standing = self.members[place].standing;
        let set_aside = match (verdict, standing) {
            (Verdict::Down, Standing::Good) | (Verdict::Probe(false), Standing::Probed) => true,
            (Verdict::Failed, Standing::Good) => {
                let strikes = &mut self.members[place].strikes;
                *strikes = STRIKES.min(*strikes + 1);
                // When most peers fail, the cause is not with them.
                let aside = || {
                    self.members.iter().filter(|member| member.standing != Standing::Good).count()
                };
                self.members[place].strikes == STRIKES && 2 * aside() < self.len()
            }
            (Verdict::Probe(true), Standing::Probed) => {
                self.members[place].standing = Standing::Good;
                false
            }
            _ => false,
        };
        if set_aside {
            let member = &mut self.members[place];
            let pause = member.pause.map_or(FIRST_PAUSE, |last| LONGEST_PAUSE.min(2 * last));
            let due = now + pause.mul_f64(0.5 + jitter / 2.0);
            (member.pause, member.standing) = (Some(pause), Standing::Aside(due));
            self.next_probe = Some(self.next_probe.map_or(due, |next| next.min(due)));
        }
        set_aside && standing == Standing::Good
    }

    /// The peers to probe now. A lone one gets every call anyway.
    #[inline]
    pub fn take_probes(&mut self, now: Instant) -> Vec<Name> {
        let mut probes = Vec::new();
        if self.members.len() > 1 && self.next_probe.take_if(|due| *due <= now).is_some() {
            for member in &mut self.members {
                match member.standing {
                    Standing::Aside(due) if due <= now => {
                        member.standing = Standing::Probed;
                        probes.push(member.name.clone());
                    }
                    Standing::Aside(due) => {
                        self.next_probe = Some(self.next_probe.map_or(due, |next| next.min(due)))
                    }
                    _ => {}
                }
            }
        }
        probes
    }
}

/// FNV-1a. With [`mix`] it is a format, in `docs/resilience.md`: a fleet must agree on it.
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

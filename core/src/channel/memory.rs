//! The memory budget: the only owner of the counts of bytes that the channel holds for its peers.
//!
//! Whoever holds bytes holds a [`Charge`] for them, and releases it. A charge counts against the
//! budget's total, and against any [`Account`]s, which are subtotals such as one connection's.
//!
//! Whoever fills the budget must not shut the others out, so there is a reserve beyond the limit.
//! The less a holder has, the further it may go into that reserve: see [`MemoryBudget::check`].

use crate::{Config, Error, ErrorCode};

/// A subtotal of the budget.
#[derive(Debug, Default)]
pub struct Account(usize);

impl Account {
    #[inline]
    pub fn bytes(&self) -> usize {
        self.0
    }
}

/// The subtotals of one connection.
#[derive(Debug, Default)]
pub struct ConnectionAccounts {
    /// Messages that are still arriving.
    pub unfinished: Account,
    /// Chunks of streams that the program has not taken.
    pub unread: Account,
    /// Whole requests that are queued or being handled, and the start of a frame.
    pub held: Account,
    /// What waits to be written.
    pub unsent: Account,
}

impl ConnectionAccounts {
    #[inline]
    pub fn total(&self) -> usize {
        self.unfinished.0 + self.unread.0 + self.held.0 + self.unsent.0
    }
}

/// The purpose of a charge. Purposes that are costlier to refuse get a higher limit.
#[derive(Clone, Copy, Debug)]
pub enum Purpose {
    /// A request or a call, which can be sent elsewhere if it is refused.
    NewWork,
    /// The result of work that has been done.
    Answer,
    /// Bytes that can be refused only by closing their connection.
    Framing,
}

/// What one holder has added to the budget. It is always used with the same accounts.
#[derive(Debug, Default)]
pub struct Charge(usize);

impl Charge {
    #[inline]
    pub fn bytes(&self) -> usize {
        self.0
    }
}

/// What a request costs to hold besides its bytes: its records, and its handler's task or goroutine.
const REQUEST_OVERHEAD: usize = 4096;
/// The overhead is lowered so that any budget has room for this many requests.
const MIN_REQUESTS: usize = 16 * 1024;

#[derive(Debug)]
pub struct MemoryBudget {
    used: usize,
    /// The part of `used` that [`Self::hold`] has charged.
    held: usize,
    limit: usize,
    /// What is counted and the option that sets `limit`, for errors.
    names: (&'static str, &'static str),
    connection_limit: usize,
    request_overhead: usize,
    largest_charge: usize,
}

impl MemoryBudget {
    /// The budget for all that peers make the channel hold.
    pub fn new(config: &Config) -> Self {
        let names = ("buffered messages", "max_channel_buffer_bytes");
        Self::with_limit(config, names, config.max_channel_buffer_bytes)
    }

    /// The budget for the program's own calls that wait to be sent.
    pub fn for_queued_calls(config: &Config) -> Self {
        let names = ("calls that wait to be sent", "max_queued_bytes");
        Self::with_limit(config, names, config.max_queued_bytes)
    }

    fn with_limit(config: &Config, names: (&'static str, &'static str), limit: usize) -> Self {
        let connection_limit = config.max_connection_buffer_bytes;
        let request_overhead = REQUEST_OVERHEAD.min(limit / MIN_REQUESTS);
        let largest_charge = limit.saturating_add(limit / 4 + 1);
        Self { used: 0, held: 0, limit, names, connection_limit, request_overhead, largest_charge }
    }

    #[inline]
    pub fn used(&self) -> usize {
        self.used
    }

    /// The bytes of messages that are still arriving, of unread chunks, and of relayed requests.
    pub fn buffered(&self) -> usize {
        self.used - self.held
    }

    #[inline]
    pub fn request_overhead(&self) -> usize {
        self.request_overhead
    }

    #[inline]
    pub fn is_exceeded(&self) -> bool {
        self.used > self.limit
    }

    #[inline]
    pub fn is_exceeded_by(&self, more: usize) -> bool {
        self.used + more > self.limit
    }

    /// Whether so much is held that the read buffers behind it are worth a copy to free.
    #[inline]
    pub fn favors_copies(&self) -> bool {
        self.used > self.limit / 32
    }

    /// Fails if the budget has no room for `more` bytes of a holder that would then have `holding`.
    #[inline]
    pub fn check(&self, more: usize, holding: usize, purpose: Purpose) -> Result<(), Error> {
        if self.is_exceeded_by(more) { self.check_reserve(more, holding, purpose) } else { Ok(()) }
    }

    #[cold]
    fn check_reserve(&self, more: usize, holding: usize, purpose: Purpose) -> Result<(), Error> {
        let eighths_beyond = match purpose {
            Purpose::Framing => 5,
            _ if holding <= self.limit / 1024 => 4,
            Purpose::NewWork if holding <= self.limit / 16 => 1,
            Purpose::Answer if holding <= self.limit / 16 => 3,
            Purpose::NewWork => 0,
            Purpose::Answer => 2,
        };
        match self.used + more <= self.limit.saturating_add(self.limit / 8 * eighths_beyond) {
            true => Ok(()),
            false => Err(limit_error(self.names.0, self.names.1, self.limit)),
        }
    }

    /// Fails if messages that are still arriving fill the budget by themselves, unless the
    /// connection that asks has next to nothing, which is `holding`.
    pub fn check_buffered(&self, holding: usize) -> Result<(), Error> {
        let total = if holding <= self.limit / 1024 { 0 } else { self.buffered() };
        check_limit(self.names.1, total, self.limit)
    }

    /// Fails if one connection may not hold `total` bytes.
    #[inline]
    pub fn check_connection(&self, total: usize) -> Result<(), Error> {
        check_limit("max_connection_buffer_bytes", total, self.connection_limit)
    }

    /// Fails if a router may not hold `total` bytes for one service.
    #[inline]
    pub fn check_service(&self, total: usize) -> Result<(), Error> {
        check_limit("a service's quarter of max_channel_buffer_bytes", total, self.limit / 4)
    }

    /// Adds `bytes` to `charge`, whatever the limits.
    #[inline]
    pub fn charge<'a>(
        &mut self,
        charge: &mut Charge,
        accounts: impl IntoIterator<Item = &'a mut Account>,
        bytes: usize,
    ) {
        self.used += bytes;
        charge.0 += bytes;
        accounts.into_iter().for_each(|account| account.0 += bytes);
    }

    /// Sets a charge for whole messages to `bytes`, whatever the limits. Such a charge is changed
    /// only here, and released by setting it to 0.
    ///
    /// One holder is charged no more than it takes to refuse it everything. However far its last
    /// message went past the limit, the rest of the reserve stays for the others.
    #[inline]
    pub fn hold(&mut self, charge: &mut Charge, account: Option<&mut Account>, bytes: usize) {
        let bytes = bytes.min(self.largest_charge);
        let change = bytes.wrapping_sub(std::mem::replace(&mut charge.0, bytes));
        (self.used, self.held) = (self.used.wrapping_add(change), self.held.wrapping_add(change));
        if let Some(account) = account {
            account.0 = account.0.wrapping_add(change);
        }
    }

    /// Releases `bytes` of `charge`, or all of it if it is smaller.
    #[inline]
    pub fn release_part<'a>(
        &mut self,
        charge: &mut Charge,
        accounts: impl IntoIterator<Item = &'a mut Account>,
        bytes: usize,
    ) {
        let bytes = bytes.min(charge.0);
        self.used -= bytes;
        charge.0 -= bytes;
        accounts.into_iter().for_each(|account| account.0 -= bytes);
    }

    /// Releases all of `charge`. An account whose owner has gone is left out.
    #[inline]
    pub fn release<'a>(
        &mut self,
        charge: &mut Charge,
        accounts: impl IntoIterator<Item = &'a mut Account>,
    ) {
        self.release_part(charge, accounts, usize::MAX);
    }
}

#[inline]
fn check_limit(name: &str, total: usize, limit: usize) -> Result<(), Error> {
    if total > limit { Err(limit_error("unfinished messages", name, limit)) } else { Ok(()) }
}

#[cold]
fn limit_error(counted: &str, name: &str, limit: usize) -> Error {
    ErrorCode::Busy.with(format_args!("{counted} would exceed {name} ({limit})"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn budget() -> MemoryBudget {
        let mut config = Config::new("a");
        (config.max_channel_buffer_bytes, config.max_connection_buffer_bytes) = (1000, 100);
        MemoryBudget::new(&config)
    }

    #[test]
    fn each_limit_allows_exactly_its_size_and_is_named_beyond() {
        let mut budget = budget();
        budget.charge(&mut Charge::default(), None, 400);
        type Check = fn(&MemoryBudget, usize) -> Result<(), Error>;
        let cases: [(Check, usize, &str); 3] = [
            (
                |budget, more| budget.check(more, more, Purpose::NewWork),
                600,
                "exceed max_channel_buffer_bytes (1000)",
            ),
            (MemoryBudget::check_connection, 100, "exceed max_connection_buffer_bytes (100)"),
            (MemoryBudget::check_service, 250, "quarter of max_channel_buffer_bytes (250)"),
        ];
        for (check, most, named) in cases {
            assert_eq!(check(&budget, most), Ok(()));
            let error = check(&budget, most + 1).unwrap_err();
            assert!(error.code() == ErrorCode::Busy && error.message().contains(named), "{error}");
        }
    }

    #[test]
    fn the_less_a_holder_has_the_further_it_may_go_past_the_limit() {
        let mut config = Config::new("a");
        config.max_channel_buffer_bytes = 8192;
        let budget = MemoryBudget::new(&config);
        for (holding, purpose, most) in [
            (8, Purpose::NewWork, 12_288),
            (8, Purpose::Answer, 12_288),
            (9, Purpose::NewWork, 9216),
            (512, Purpose::Answer, 11_264),
            (513, Purpose::NewWork, 8192),
            (513, Purpose::Answer, 10_240),
            (513, Purpose::Framing, 13_312),
        ] {
            let allowed = [most, most + 1].map(|more| budget.check(more, holding, purpose).is_ok());
            assert_eq!(allowed, [true, false], "{holding} bytes, {purpose:?}");
        }
    }

    #[test]
    fn a_holder_releases_no_more_than_it_was_charged() {
        let (mut budget, mut account) = (budget(), Account::default());
        let [mut ours, mut other] = [(); 2].map(|()| Charge::default());
        budget.charge(&mut other, [&mut account], 7);
        budget.charge(&mut ours, [&mut account], 30);
        for (released, left) in [(0, 30), (10, 20), (500, 0), (1, 0)] {
            budget.release_part(&mut ours, [&mut account], released);
            assert_eq!([ours.bytes(), account.bytes(), budget.used()], [left, left + 7, left + 7]);
        }
        budget.release(&mut other, None);
        assert_eq!(budget.used(), 0);
    }
}

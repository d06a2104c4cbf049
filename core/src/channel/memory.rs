//! The memory budget: the only owner of the counts of bytes that the channel holds for its peers.
//!
//! Whoever holds bytes holds a [`Charge`] for them, and releases it. A charge counts against the
//! channel's total, and against any [`Account`]s, which are subtotals such as one connection's.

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

#[derive(Debug)]
pub struct MemoryBudget {
    used: usize,
    channel_limit: usize,
    connection_limit: usize,
}

impl MemoryBudget {
    pub fn new(config: &Config) -> Self {
        Self {
            used: 0,
            channel_limit: config.max_channel_buffer_bytes,
            connection_limit: config.max_connection_buffer_bytes,
        }
    }

    pub fn used(&self) -> usize {
        self.used
    }

    /// Fails if `more` bytes would take the channel past its limit.
    #[inline]
    pub fn check_channel(&self, more: usize) -> Result<(), Error> {
        check_limit("max_channel_buffer_bytes", self.used + more, self.channel_limit)
    }

    /// Fails if one connection may not hold `total` bytes.
    #[inline]
    pub fn check_connection(&self, total: usize) -> Result<(), Error> {
        check_limit("max_connection_buffer_bytes", total, self.connection_limit)
    }

    /// Fails if a router may not hold `total` bytes for one service.
    #[inline]
    pub fn check_service(&self, total: usize) -> Result<(), Error> {
        check_limit(
            "a service's quarter of max_channel_buffer_bytes",
            total,
            self.channel_limit / 4,
        )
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
    if total > limit {
        let why = format_args!("unfinished messages would exceed {name} ({limit})");
        return Err(ErrorCode::Busy.with(why));
    }
    Ok(())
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
            (MemoryBudget::check_channel, 600, "exceed max_channel_buffer_bytes (1000)"),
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

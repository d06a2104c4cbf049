//! Allow lists of networks and addresses.

use std::net::IpAddr;

use ipnet::IpNet;

use crate::Address;

/// Networks, single hosts and `host:port` pairs. No name is ever resolved.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Networks {
    networks: Vec<IpNet>,
    addresses: Vec<Address>,
}

impl Networks {
    /// Reads entries such as `10.0.0.0/8`, `::1` and `users:4040`.
    pub fn parse<'a>(entries: impl IntoIterator<Item = &'a str>) -> Result<Self, String> {
        let mut list = Self::default();
        for entry in entries.into_iter().map(str::trim).filter(|entry| !entry.is_empty()) {
            match entry.parse().or_else(|_| entry.parse::<IpAddr>().map(IpNet::from)) {
                Ok(network) => list.networks.push(network),
                Err(_) => list.addresses.push(Address::parse(entry).map_err(|_| {
                    format!(
                        "{entry:?} is not a network such as 10.0.0.0/8, an IP address or host:port"
                    )
                })?),
            }
        }
        Ok(list)
    }

    /// Whether the list has no entry.
    pub fn is_empty(&self) -> bool {
        self.networks.is_empty() && self.addresses.is_empty()
    }

    /// Whether an entry covers `address`.
    pub fn contains(&self, address: &Address) -> bool {
        let covers = |ip: IpAddr| self.networks.iter().any(|net| net.contains(&ip.to_canonical()));
        address.ip().is_some_and(covers) || self.addresses.contains(address)
    }
}

#[test]
fn only_what_is_listed_is_contained() {
    let list = Networks::parse(["10.0.0.0/8", " ::1", "Users:80", ""]).unwrap();
    let contains = |text| list.contains(&Address::parse(text).unwrap());
    assert!(["10.9.9.9:1", "[::ffff:10.0.0.1]:1", "[::1]:5", "users:80"].into_iter().all(contains));
    assert!(!["11.0.0.1:1", "users:81", "localhost:5", "010.0.0.1:1"].into_iter().any(contains));
    assert!(Networks::parse(["10.0.0.0/33"]).unwrap_err().contains("10.0.0.0/33"));
}

//! The nftables rules that refuse every packet from the sockets of certain accounts.
//!
//! Two tables have the same rules. One is owned by this process, so `nft flush ruleset` leaves it
//! alone. The other is a plain one, which stays when this process ends.
//!
//! The numbers of attributes are those of `linux/netfilter/nf_tables.h`.

use super::netlink::{Attributes, Message, Netfilter};
use libc::{
    NFT_MSG_DELTABLE, NFT_MSG_GETOBJ, NFT_MSG_GETTABLE, NFT_MSG_NEWCHAIN, NFT_MSG_NEWOBJ,
    NFT_MSG_NEWRULE, NFT_MSG_NEWTABLE,
};
use nix::errno::Errno;
use std::{collections::BTreeMap, ops::RangeInclusive};

struct Table {
    name: &'static str,
    flags: i32,
    /// Both come before connection tracking and address translation. The owned one counts first.
    priority: i32,
}

const OWNED: Table = Table { name: "session-wrapper", flags: 2, priority: -502 };
const PLAIN: Table = Table { name: "session-wrapper-fallback", flags: 0, priority: -501 };
const COUNTER: i32 = 1;
const REGISTER: i32 = libc::NFT_REG_1;
const TCP_FLAGS_OFFSET: i32 = 13;
const SYN_AND_ACK: u8 = 0x12;
const SYN: u8 = 0x02;

/// For the uid of each account, the further uids that it may use in a user namespace.
pub type Accounts = BTreeMap<u32, Vec<RangeInclusive<u32>>>;

pub struct Firewall(Netfilter);

impl Firewall {
    pub fn open() -> nix::Result<Self> {
        Netfilter::open().map(Self)
    }

    /// Replaces both tables without a gap, and starts the counts anew.
    pub fn set(&self, accounts: &Accounts) -> nix::Result<()> {
        self.0.change(&[OWNED.replace(accounts), PLAIN.replace(accounts)].concat())
    }

    /// Puts the plain table back if somebody has removed it.
    pub fn mend(&self, accounts: &Accounts) -> nix::Result<()> {
        match self.0.get(&(NFT_MSG_GETTABLE, PLAIN.with_name())) {
            Err(Errno::ENOENT) => self.0.change(&PLAIN.replace(accounts)),
            found => found.map(drop),
        }
    }

    pub fn refused_packets(&self, uid: u32) -> nix::Result<u64> {
        let counter = self.0.get(&(NFT_MSG_GETOBJ, OWNED.counter(uid)))?;
        counter.get(4).and_then(|data| data.get(2)?.as_count()).ok_or(Errno::EBADMSG)
    }
}

fn new() -> Attributes {
    Attributes::default()
}

impl Table {
    fn with_name(&self) -> Attributes {
        new().text(1, self.name)
    }

    fn counter(&self, uid: u32) -> Attributes {
        self.with_name().text(2, &counter_name(uid)).number(3, COUNTER)
    }

    fn rule(&self, chain: &str, expressions: &[Attributes]) -> Message {
        let list = expressions.iter().fold(new(), |list, one| list.nested(1, one));
        (NFT_MSG_NEWRULE, self.with_name().text(2, chain).nested(4, &list))
    }

    fn replace(&self, accounts: &Accounts) -> Vec<Message> {
        // Deleting a table that is missing would fail the whole batch.
        let mut all =
            vec![(NFT_MSG_NEWTABLE, self.with_name()), (NFT_MSG_DELTABLE, self.with_name())];
        if accounts.is_empty() {
            return all;
        }
        let hook = new().number(1, libc::NF_INET_LOCAL_OUT).number(2, self.priority);
        let is_tcp = [meta(libc::NFT_META_L4PROTO), equals(libc::IPPROTO_TCP as u8)];
        let connects = [tcp_flags(), masked(SYN_AND_ACK), equals(SYN)];
        // "Connection refused" would tell a robot that the service is down. Only a reset ends a
        // connection that is open.
        let unreachable = [reject(libc::NFT_REJECT_ICMPX_UNREACH)];
        all.extend([
            (NFT_MSG_NEWTABLE, self.with_name().number(2, self.flags)),
            (NFT_MSG_NEWCHAIN, self.with_name().text(3, "refuse")),
            self.rule("refuse", &[&is_tcp[..], &connects, &unreachable].concat()),
            self.rule("refuse", &[&is_tcp[..], &[reject(libc::NFT_REJECT_TCP_RST)]].concat()),
            self.rule("refuse", &unreachable),
            (
                NFT_MSG_NEWCHAIN,
                self.with_name().text(3, "output").nested(4, &hook).text(7, "filter"),
            ),
        ]);
        for (&uid, further) in accounts {
            all.push((NFT_MSG_NEWOBJ, self.counter(uid).nested(4, &new())));
            for uids in [&(uid..=uid)].into_iter().chain(further) {
                let owner = meta(libc::NFT_META_SKUID);
                let steps = [owner, to_big_endian(), within(uids), count(uid), go_to("refuse")];
                all.push(self.rule("output", &steps));
            }
        }
        all
    }
}

fn counter_name(uid: u32) -> String {
    format!("uid-{uid}")
}

fn expression(name: &str, data: Attributes) -> Attributes {
    new().text(1, name).nested(2, &data)
}

fn value(bytes: &[u8]) -> Attributes {
    new().bytes(1, bytes)
}

fn meta(key: i32) -> Attributes {
    expression("meta", new().number(1, REGISTER).number(2, key))
}

fn tcp_flags() -> Attributes {
    let into = new().number(1, REGISTER).number(2, libc::NFT_PAYLOAD_TRANSPORT_HEADER);
    expression("payload", into.number(3, TCP_FLAGS_OFFSET).number(4, 1))
}

fn masked(mask: u8) -> Attributes {
    let in_place = new().number(1, REGISTER).number(2, REGISTER).number(3, 1);
    expression("bitwise", in_place.nested(4, &value(&[mask])).nested(5, &value(&[0])))
}

fn equals(byte: u8) -> Attributes {
    let comparison = new().number(1, REGISTER).number(2, libc::NFT_CMP_EQ);
    expression("cmp", comparison.nested(3, &value(&[byte])))
}

fn to_big_endian() -> Attributes {
    let in_place = new().number(1, REGISTER).number(2, REGISTER);
    expression("byteorder", in_place.number(3, libc::NFT_BYTEORDER_HTON).number(4, 4).number(5, 4))
}

fn within(range: &RangeInclusive<u32>) -> Attributes {
    let [from, to] = [range.start(), range.end()].map(|end| value(&end.to_be_bytes()));
    let comparison = new().number(1, REGISTER).number(2, libc::NFT_RANGE_EQ);
    expression("range", comparison.nested(3, &from).nested(4, &to))
}

fn count(uid: u32) -> Attributes {
    expression("objref", new().number(1, COUNTER).text(2, &counter_name(uid)))
}

fn go_to(chain: &str) -> Attributes {
    let verdict = new().nested(2, &new().number(1, libc::NFT_GOTO).text(2, chain));
    expression("immediate", new().number(1, libc::NFT_REG_VERDICT).nested(2, &verdict))
}

fn reject(kind: i32) -> Attributes {
    expression("reject", new().number(1, kind).bytes(2, &[libc::NFT_REJECT_ICMPX_NO_ROUTE as u8]))
}

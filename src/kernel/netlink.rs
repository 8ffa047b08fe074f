//! Messages to the kernel's nftables, and its answers.

use nix::{
    errno::Errno,
    sys::socket::{self, AddressFamily, MsgFlags, SockFlag, SockProtocol, SockType, sockopt},
};
use std::os::fd::{AsRawFd, OwnedFd};

const HEADER_BYTES: usize = 16;
/// The family, a version and a number come before a message's attributes.
const FAMILY_BYTES: usize = 4;

/// Attributes in the kernel's encoding. Each method appends one, of the type `kind`.
#[derive(Clone, Default)]
pub struct Attributes(Vec<u8>);

impl Attributes {
    pub fn bytes(mut self, kind: u16, value: &[u8]) -> Self {
        self.0.extend([4 + value.len() as u16, kind].map(u16::to_ne_bytes).concat());
        self.0.extend(value);
        self.0.resize(self.0.len().next_multiple_of(4), 0);
        self
    }

    pub fn text(self, kind: u16, value: &str) -> Self {
        self.bytes(kind, &[value.as_bytes(), b"\0"].concat())
    }

    pub fn number(self, kind: u16, value: i32) -> Self {
        self.bytes(kind, &value.to_be_bytes())
    }

    pub fn nested(self, kind: u16, inner: &Self) -> Self {
        self.bytes(kind | libc::NLA_F_NESTED as u16, &inner.0)
    }

    pub fn get(&self, wanted: u16) -> Option<Self> {
        let mut rest = &self.0[..];
        loop {
            let &[a, b, c, d] = rest.first_chunk()?;
            let length = usize::from(u16::from_ne_bytes([a, b]));
            let value = rest.get(4..length)?;
            if u16::from_ne_bytes([c, d]) & libc::NLA_TYPE_MASK as u16 == wanted {
                return Some(Self(value.into()));
            }
            rest = rest.get(length.next_multiple_of(4)..)?;
        }
    }

    pub fn as_count(&self) -> Option<u64> {
        self.0.first_chunk().copied().map(u64::from_be_bytes)
    }
}

/// One of the `NFT_MSG_*` types, and its attributes. All are about the family `inet`.
pub type Message = (i32, Attributes);

fn encode(
    kind: i32,
    flags: i32,
    family: [u8; FAMILY_BYTES],
    Attributes(body): &Attributes,
) -> Vec<u8> {
    let length = (HEADER_BYTES + FAMILY_BYTES + body.len()) as u32;
    let kind_and_flags = [kind, flags | libc::NLM_F_REQUEST].map(|one| (one as u16).to_ne_bytes());
    [&length.to_ne_bytes()[..], &kind_and_flags.concat(), &[0; 8], &family, body].concat()
}

fn encode_for_tables((kind, attributes): &Message, flags: i32) -> Vec<u8> {
    let family = [libc::NFPROTO_INET as u8, 0, 0, 0];
    encode(libc::NFNL_SUBSYS_NFTABLES << 8 | kind, flags, family, attributes)
}

/// A table with the flag `owner` lasts as long as the socket that has made it.
pub struct Netfilter(OwnedFd);

impl Netfilter {
    pub fn open() -> nix::Result<Self> {
        let (flags, protocol) = (SockFlag::SOCK_CLOEXEC, SockProtocol::NetlinkNetFilter);
        socket::socket(AddressFamily::Netlink, SockType::Raw, flags, protocol).map(Self)
    }

    /// Makes all of the changes at once, or none.
    pub fn change(&self, messages: &[Message]) -> nix::Result<()> {
        let subsystem = [0, 0, 0, libc::NFNL_SUBSYS_NFTABLES as u8];
        let mark = |kind| encode(kind, 0, subsystem, &Attributes::default());
        let flags = |kind| match kind {
            libc::NFT_MSG_DELTABLE => 0,
            _ => libc::NLM_F_CREATE | libc::NLM_F_APPEND,
        };
        let mut batch = mark(libc::NFNL_MSG_BATCH_BEGIN);
        batch.extend(messages.iter().flat_map(|one| encode_for_tables(one, flags(one.0))));
        batch.extend(mark(libc::NFNL_MSG_BATCH_END));
        // If this fails, only a batch that is too large fails too.
        let _ = socket::setsockopt(&self.0, sockopt::SndBufForce, &batch.len().max(1 << 16));
        self.exchange(&batch).map(drop)
    }

    pub fn get(&self, question: &Message) -> nix::Result<Attributes> {
        self.exchange(&encode_for_tables(question, 0))
    }

    /// The kernel answers before `send` returns. It says nothing about a change that has worked.
    fn exchange(&self, request: &[u8]) -> nix::Result<Attributes> {
        socket::send(self.0.as_raw_fd(), request, MsgFlags::empty())?;
        let (mut first, mut reply) = (None, [0; 4096]);
        loop {
            let answer = match socket::recv(self.0.as_raw_fd(), &mut reply, MsgFlags::MSG_DONTWAIT)
            {
                Err(Errno::EAGAIN) => return first.unwrap_or(Ok(Attributes::default())),
                Err(Errno::ENOBUFS) => Err(Errno::ENOBUFS),
                length => decode(&reply[..length?]),
            };
            first.get_or_insert(answer);
        }
    }
}

fn decode(reply: &[u8]) -> nix::Result<Attributes> {
    let (header, body) = reply.split_at_checked(HEADER_BYTES).ok_or(Errno::EBADMSG)?;
    let (first_word, attributes) = body.split_first_chunk().ok_or(Errno::EBADMSG)?;
    match i32::from(u16::from_ne_bytes([header[4], header[5]])) {
        libc::NLMSG_ERROR => Err(Errno::from_raw(i32::from_ne_bytes(*first_word).saturating_neg())),
        _ => Ok(Attributes(attributes.into())),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_attribute_is_found_behind_others_and_a_cut_reply_is_no_panic() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..200 {
            let (count, name) = (rng.u64(..), "x".repeat(rng.usize(..9)));
            let inner = Attributes::default().text(1, &name).bytes(2, &count.to_be_bytes());
            let outer = Attributes::default().text(2, &name).number(3, 1).nested(4, &inner);
            let reply = encode_for_tables(&(libc::NFT_MSG_NEWOBJ, outer), 0);
            let read = |bytes| decode(bytes).ok()?.get(4)?.get(2)?.as_count();
            assert_eq!(read(&reply), Some(count));
            assert_eq!(read(&reply[..rng.usize(..reply.len())]), None);
        }
    }
}

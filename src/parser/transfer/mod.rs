//! Follows the protocol of one transfer by scp or sftp, and names its files.

mod scp;
mod sftp;

use rpc::parser::{Protocol, TransferAnswer, TransferBytes};
use scp::Scp;
use sftp::Sftp;

/// The bytes are not the protocol.
#[derive(Debug, PartialEq)]
pub struct Malformed;

#[derive(Default)]
pub enum TransferParser {
    #[default]
    Idle,
    Sftp(Sftp),
    Scp(Scp),
}

impl TransferParser {
    pub fn answer(&mut self, question: &TransferBytes) -> TransferAnswer {
        if let Some(server) = &question.server {
            *self = match server.protocol() {
                Protocol::Sftp => Self::Sftp(Sftp::default()),
                Protocol::ScpSource | Protocol::ScpSink => Self::Scp(Scp::new(server)),
            };
        }
        let (from, bytes, mut files) = (question.from(), &question.bytes, Vec::new());
        let is_malformed = match self {
            Self::Idle => true,
            Self::Sftp(sftp) => sftp.feed(from, bytes, &mut files).is_err(),
            Self::Scp(scp) => scp.feed(from, bytes, &mut files).is_err(),
        };
        // The server may have carried out a request whose reply was never seen.
        if is_malformed || question.is_last {
            match std::mem::take(self) {
                Self::Idle => {}
                Self::Sftp(sftp) => files.extend(sftp.unanswered()),
                Self::Scp(scp) => files.extend(scp.unanswered()),
            }
        }
        TransferAnswer { files, is_malformed }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use Side::{Client, Server as Host};
    use rpc::parser::{Side, TransferServer};
    use testing::{bytes_from, for_seeds, words};

    /// Feeds the exchange in random pieces, and lists the files.
    fn named(
        rng: &mut fastrand::Rng,
        (protocol, args): (Protocol, &str),
        exchange: &[(Side, Vec<u8>)],
    ) -> Vec<String> {
        let (target_is_directory, args) = (args.ends_with('/'), words(args));
        let server = Some(TransferServer { protocol: protocol.into(), args, target_is_directory });
        let mut questions = vec![TransferBytes { server, ..TransferBytes::default() }];
        for (side, bytes) in exchange {
            questions.extend(bytes.chunks(rng.usize(1..30)).map(|part| TransferBytes {
                from: (*side).into(),
                bytes: part.into(),
                ..TransferBytes::default()
            }));
        }
        questions.push(TransferBytes { is_last: true, ..TransferBytes::default() });
        let (mut parser, mut lines) = (TransferParser::default(), Vec::new());
        for answer in questions.iter().map(|question| parser.answer(question)) {
            for file in answer.files {
                let failed: &[u8] = if file.failed { b"!" } else { b"" };
                let line = [failed, file.access.as_bytes(), b" ", &file.path, b" ", &file.target];
                lines.push(String::from_utf8_lossy(&line.concat()).trim().into());
            }
            if answer.is_malformed {
                lines.push("malformed".into());
                break;
            }
        }
        lines
    }

    fn packet(kind: u8, id: u32, strings: &[&str], number: u32) -> Vec<u8> {
        let with_length = |bytes: &[u8]| [&(bytes.len() as u32).to_be_bytes(), bytes].concat();
        let strings = strings.iter().flat_map(|text| with_length(text.as_bytes()));
        let head = [kind].into_iter().chain(id.to_be_bytes());
        with_length(&Vec::from_iter(head.chain(strings).chain(number.to_be_bytes())))
    }

    #[test]
    fn sftp_requests_are_named_though_they_are_sent_ahead_with_one_id() {
        let requests = [
            packet(1, 3, &[], 0),
            packet(17, 7, &["absent"], 0),
            packet(3, 7, &["key"], 1),
            packet(6, 7, &["handle", &"data".repeat(20)], 0),
            packet(3, 7, &["shadow"], 3),
            packet(200, 7, &["posix-rename@openssh.com", "a", "b"], 0),
            packet(20, 7, &["/etc", "link"], 0),
            packet(13, 7, &["unanswered"], 0),
        ];
        let replies = [(2, 0), (101, 2), (102, 0), (101, 0), (101, 3), (101, 0), (101, 0)];
        let replies = replies.map(|(kind, code)| packet(kind, 7, &[], code));
        for_seeds(|rng| {
            let exchange = [(Client, requests.concat()), (Host, replies.concat())];
            assert_eq!(
                named(rng, (Protocol::Sftp, ""), &exchange).join(", "),
                "read key, !read shadow, !write shadow, rename a b, link link /etc, remove unanswered"
            );
        });
    }

    #[test]
    fn scp_names_follow_directories_and_refusals_though_the_client_is_ahead() {
        let sent = b"D0755 0 d\nT1 0 1 0\nC0644 9 a b\nC0644 1 x\0C0644 5 no\nE\n\x01gone\nC0600 0 key\n\0";
        let replies = b"\0\0\0\0\0\x01refused\n\0\0\0";
        for_seeds(|rng| {
            for (server, sender, receiver, expected) in [
                (
                    (Protocol::ScpSink, "-r -t to/"),
                    Client,
                    Host,
                    "write to/d/a b, !write to/d/no, write to/key",
                ),
                (
                    (Protocol::ScpSource, "-r -f -- /d/ /gone/key /my/key"),
                    Host,
                    Client,
                    "read /d/a b, !read /d/no, read /my/key",
                ),
            ] {
                let mut exchange = [(sender, sent.to_vec()), (receiver, replies.to_vec())];
                exchange.sort_by_key(|(side, _)| *side == Host);
                assert_eq!(named(rng, server, &exchange).join(", "), expected);
            }
        });
    }

    #[test]
    fn other_bytes_are_reported_and_cause_no_panic() {
        for_seeds(|rng| {
            for protocol in [Protocol::Sftp, Protocol::ScpSink, Protocol::ScpSource] {
                let text = [Client, Host].map(|side| (side, b"echo hidden\n".to_vec()));
                assert_eq!(named(rng, (protocol, "x"), &text), ["malformed"]);
                let alphabet = b"\0\0\0\0\0\x01\x03\x09\x65CDET0 \n";
                let noise =
                    [Client, Host, Client].map(|side| (side, bytes_from(rng, alphabet, 60)));
                named(rng, (protocol, ""), &noise);
            }
        });
    }
}

//! Answers a supervisor's questions about the streams of a recorded login.

use super::{passwords, transfer::TransferParser};
use rpc::parser::{ParserChannel, StreamQuestion, stream_question::What};
use std::{convert::Infallible, io};

pub fn serve(mut channel: ParserChannel) -> io::Result<Infallible> {
    let mut transfer = TransferParser::default();
    loop {
        let StreamQuestion { what } = channel.receive()?;
        match what.ok_or(io::ErrorKind::InvalidData)? {
            What::Transfer(bytes) => channel.send(&transfer.answer(&bytes)),
            What::CommandLine(line) => channel.send(&passwords::guess(&line)),
            What::SshArguments(line) => channel.send(&passwords::has_sudo_with_stdin(&line)),
            What::Output(end) => channel.send(&passwords::ends_in_a_prompt(&end)),
        }?;
    }
}

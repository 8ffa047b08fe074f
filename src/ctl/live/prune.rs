//! `sessionctl prune`. The daemon removes the files, and records that.

use crate::{files::Files, log::filter::parse_time, operator_record::operator, output::print_json};
use base::{
    error::{Error, Result},
    text::{counted, sanitized},
};
use indicatif::BinaryBytes;
use jiff::Timestamp;
use rpc::proto::PruneCall;
use std::time::Duration;

/// The daemon may have to rewrite the whole log.
const TIMEOUT: Duration = Duration::from_secs(86_400);

#[derive(clap::Args)]
pub struct PruneOptions {
    /// Remove what is older than this: 2030-01-31, or so long ago: 90d, 0s
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    before: Timestamp,
    /// Only this user's records and recordings
    #[arg(long, value_name = "NAME", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    user: Option<String>,
    /// With an archive, also remove what has not been shipped to it
    #[arg(long)]
    unshipped: bool,
}

pub fn run(options: PruneOptions, files: &Files, json: bool) -> Result<()> {
    let call = PruneCall {
        operator: operator(),
        before_micros: options.before.as_microsecond(),
        user: options.user.unwrap_or_default(),
        unshipped: options.unshipped,
    };
    let done = files.endpoint()?.call_once(TIMEOUT, async |mut client| client.prune(call).await)?;
    if json {
        print_json(&done);
    } else {
        let (records, recordings) =
            (counted(done.records, "record"), counted(done.recordings, "recording"));
        outln!("removed {records} and {recordings}, which frees {}", BinaryBytes(done.freed_bytes));
        if done.unshipped_files > 0 {
            let left = counted(done.unshipped_files, "file");
            outln!("left {left} that the archive does not have yet; --unshipped removes those too");
        }
    }
    match &*done.error {
        "" => Ok(()),
        why => Err(Error::new(sanitized(why))),
    }
}

//! The daemon's command line.

use clap::Parser;
use rpc::Endpoint;
use std::path::PathBuf;

pub const PROGRAM: &str = "session-authd";

/// Decide on the commands of supervised logins, and keep the audit log
#[derive(Parser)]
#[command(name = PROGRAM, version)]
pub struct AuthdFlags {
    /// The configuration [default: /etc/session-wrapper/authd.toml, if it exists]
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// A Unix socket, or a loopback HOST:PORT [default: /run/tacacs/tacacs.sock]
    #[arg(long, value_name = "ENDPOINT")]
    pub listen: Option<Endpoint>,
    /// The command rules [default: /etc/session-wrapper/commands.yaml]
    #[arg(long, value_name = "FILE")]
    pub policy: Option<PathBuf>,
    /// For the audit log and the accounting spool [default: /var/lib/session-wrapper]
    #[arg(long, value_name = "DIR")]
    pub state_dir: Option<PathBuf>,
    /// Say more; repeat for more still
    #[arg(short, long, action = clap::ArgAction::Count)]
    pub verbose: u8,
}

//! The reason that a user gives for what they do in a login.

use base::{error::Result, text::is_unprintable};

const MAX_BYTES: usize = 500;
/// `session-wrapper` with this option and the text as one argument gives the login a reason.
pub const OPTION: &str = "--reason=";

/// Checks a reason, and returns it without the blanks around it. An empty one stands for none.
pub fn parse(text: &[u8]) -> Result<&str> {
    let text =
        str::from_utf8(text).ok().map(str::trim).filter(|text| !text.contains(is_unprintable));
    match text {
        None => bail!("a reason is one line of UTF-8 text, without control characters"),
        Some(text) if text.len() > MAX_BYTES => bail!("a reason is limited to {MAX_BYTES} bytes"),
        Some(text) => Ok(text),
    }
}

//! Reads S3 credentials from a file in the AWS format, or from the `AWS_*` variables. No message
//! repeats any part of them, and no metadata service is ever asked.

use base::{error::Result, file};
use std::path::{Path, PathBuf};

pub struct Credentials {
    pub key: String,
    pub secret: String,
    pub token: Option<String>,
}

pub fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

pub fn load(configured: Option<&Path>) -> Result<Credentials> {
    if let Some(path) = configured {
        return file::load(path, |text| parse(text, "default"));
    }
    if let (Some(key), Some(secret)) =
        (variable("AWS_ACCESS_KEY_ID"), variable("AWS_SECRET_ACCESS_KEY"))
    {
        return Ok(Credentials { key, secret, token: variable("AWS_SESSION_TOKEN") });
    }
    let in_home = variable("HOME").map(|home| Path::new(&home).join(".aws/credentials"));
    let named = variable("AWS_SHARED_CREDENTIALS_FILE").map(PathBuf::from);
    let Some(path) = named.or(in_home.filter(|path| path.exists())) else {
        bail!(
            "there are no credentials for the archive; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, \
             or on a host, credentials_file in [archive]"
        )
    };
    file::load(&path, |text| parse(text, &variable("AWS_PROFILE").unwrap_or("default".into())))
}

fn parse(text: &str, profile: &str) -> Result<Credentials> {
    let (mut key, mut secret, mut token) = (None, None, None);
    // Lines before the first heading count as the default profile's.
    let mut is_wanted = profile == "default";
    for (number, line) in (1..).zip(text.lines().map(str::trim)) {
        if line.is_empty() || line.starts_with(['#', ';']) {
            continue;
        }
        if let Some((heading, _)) = line.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
            is_wanted = heading.trim().eq_ignore_ascii_case(profile);
            continue;
        }
        let Some((name, value)) = line.split_once('=') else {
            return Err(error!("expected `NAME = VALUE` or `[PROFILE]`").at_line(number));
        };
        let value =
            value.split_whitespace().next().map(|word| word.trim_matches(['"', '\'']).to_owned());
        match &*name.trim().to_lowercase() {
            "aws_access_key_id" if is_wanted => key = value,
            "aws_secret_access_key" if is_wanted => secret = value,
            "aws_session_token" if is_wanted => token = value,
            _ => {}
        }
    }
    match (key, secret) {
        (Some(key), Some(secret)) => Ok(Credentials { key, secret, token }),
        _ => bail!("the profile [{profile}] needs aws_access_key_id and aws_secret_access_key"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_wanted_profile_is_read_and_no_error_repeats_a_secret() {
        let text = "# note\n[ Default ]\nAWS_Access_Key_ID= a \naws_secret_access_key = \"b/=\" # why\n\
                    [other]\naws_access_key_id = c\n";
        let found = parse(text, "default").unwrap();
        assert_eq!((&*found.key, &*found.secret, found.token), ("a", "b/=", None));
        assert!(parse(text, "other").err().unwrap().message.contains("needs aws_access_key_id"));
        let error = parse("[default]\nhunter2\n", "default").err().unwrap();
        assert!(error.line == Some(2) && !error.message.contains("hunter2"));
    }
}

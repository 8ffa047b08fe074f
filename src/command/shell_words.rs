//! The words of one simple command, such as the one that `sudo -i` hands to a shell.

use base::error::Result;

/// Whether bash expands a `~` that follows `word`: at a word's start, and in an assignment after
/// its `=` or a `:`.
fn expands_tilde(word: Option<&str>) -> bool {
    let Some(word) = word else { return true };
    word.split_once('=').is_some_and(|(name, value)| {
        name.starts_with(|c: char| !c.is_ascii_digit())
            && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
            && (value.is_empty() || value.ends_with(':'))
    })
}

/// Splits one simple command as a shell does. Nothing is expanded but `~`, if `home` is given.
pub fn split(line: &str, home: Option<&str>) -> Result<Vec<Vec<u8>>> {
    let (mut words, mut word, mut quote) = (Vec::new(), None::<String>, None);
    let mut chars = line.chars().peekable();
    while let Some(c) = chars.next() {
        match (quote, c) {
            (Some(open), _) if c == open => quote = None,
            (Some('"'), '\\') => word
                .get_or_insert_default()
                .push(chars.next_if(|next| "\"\\$`".contains(*next)).unwrap_or(c)),
            (Some(_), _) => word.get_or_insert_default().push(c),
            (None, '\\') => word.get_or_insert_default().push(chars.next().unwrap_or(c)),
            (None, '\'' | '"') => {
                quote = Some(c);
                word.get_or_insert_default();
            }
            (None, '|' | ';' | '&' | '<' | '>') => {
                bail!("a test is one command; put quotes around `{c}` if it is an argument")
            }
            (None, '~')
                if expands_tilde(word.as_deref())
                    && chars
                        .peek()
                        .is_none_or(|next| "/:".contains(*next) || next.is_ascii_whitespace()) =>
            {
                word.get_or_insert_default().push_str(home.unwrap_or("~"))
            }
            (None, _) if c.is_ascii_whitespace() => words.extend(word.take()),
            (None, _) => word.get_or_insert_default().push(c),
        }
    }
    words.extend(word);
    match quote {
        Some(quote) => bail!("the quote {quote} is not closed"),
        None if words.is_empty() => bail!("there is no command in it"),
        None => Ok(words.into_iter().map(String::into_bytes).collect()),
    }
}

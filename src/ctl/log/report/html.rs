//! What all pages share. They have no script and load nothing, and all text that a user or a host
//! controls goes through `escaped`.

use crate::base::text::sanitized;

pub fn escaped(text: &str) -> String {
    let parts = text.split('\t').map(sanitized).collect::<Vec<_>>();
    parts
        .join("\t")
        .replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace('"', "&quot;")
}

/// The start of a page, up to its heading. `index` is the address of the index, if there is one.
pub fn head(title: &str, index: Option<&str>) -> String {
    let title = escaped(title);
    let link = index
        .map(|index| format!("<nav><a href=\"{index}\">Index</a></nav>\n"))
        .unwrap_or_default();
    format!(
        "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n\
         <meta http-equiv=\"Content-Security-Policy\" content=\"default-src 'none'; style-src 'unsafe-inline'\">\n\
         <meta name=\"viewport\" content=\"width=device-width\">\n<title>{title}</title>\n\
         <style>\n{}</style>\n{link}<h1>{title}</h1>\n",
        include_str!("style.css")
    )
}

//! What all pages share. They have no script and load nothing.

use base::text::sanitized;
use maud::{DOCTYPE, Markup, PreEscaped, html};

/// Makes control characters visible, except for tabs. `html!` escapes the rest.
pub fn visible(text: &str) -> String {
    Vec::from_iter(text.split('\t').map(sanitized)).join("\t")
}

/// `index` is the address of the index, if there is one.
pub fn document(title: &str, index: Option<&str>, body: Markup) -> String {
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            meta charset="utf-8";
            meta http-equiv="Content-Security-Policy"
                content="default-src 'none'; style-src 'unsafe-inline'";
            meta name="viewport" content="width=device-width";
            title { (visible(title)) }
            style { (PreEscaped(include_str!("style.css"))) }
            @if let Some(index) = index { nav { a href=(index) { "Index" } } }
            h1 { (visible(title)) }
            (body)
        }
    };
    page.into_string() + "\n"
}

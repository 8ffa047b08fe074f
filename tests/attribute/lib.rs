//! The `#[test]` of the system tests and the guest's tests: see `tests/support/harness.rs`.

use proc_macro::{TokenStream, TokenTree};

#[proc_macro_attribute]
pub fn test(_: TokenStream, mut function: TokenStream) -> TokenStream {
    let is_fn =
        |token: &TokenTree| matches!(token, TokenTree::Ident(word) if word.to_string() == "fn");
    let name = function.clone().into_iter().skip_while(|token| !is_fn(token)).nth(1);
    let name = name.expect("#[test] is for a function");
    let entry = format!(
        r#"inventory::submit!(crate::harness::Test(concat!(module_path!(), "::{name}"), {name}));"#
    );
    function.extend(entry.parse::<TokenStream>());
    function
}

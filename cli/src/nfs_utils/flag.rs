//! Flags that a script may pass with an empty value, as in `-H "$CALLOUT"`.

use std::ffi::OsString;

use clap::builder::{OsStringValueParser, TypedValueParser};

/// The value of a flag, or `None` if it was empty. An empty value counts as no flag.
#[derive(Debug, Clone)]
pub(super) struct OrEmpty<T>(Option<T>);

pub(super) fn or_empty<T: Clone + Send + Sync + 'static>(
    parse: fn(OsString) -> Result<T, &'static str>,
) -> impl TypedValueParser<Value = OrEmpty<T>> {
    OsStringValueParser::new().try_map(move |text| {
        if text.is_empty() { Ok(OrEmpty(None)) } else { parse(text).map(Some).map(OrEmpty) }
    })
}

pub(super) fn given<T>(flag: Option<OrEmpty<T>>) -> Option<T> {
    flag?.0
}

pub(super) fn text(value: OsString) -> Result<String, &'static str> {
    value.into_string().map_err(|_| "expected text in UTF-8")
}

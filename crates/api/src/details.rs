//! What a meter's attributes and its tenants' names may be. A message never repeats a value, since
//! that is personal data and messages get logged.

use std::collections::BTreeMap;

use crate::{Error, Result, names};

const MAX_ATTRIBUTES: usize = 32;
const MAX_ATTRIBUTE_NAME: usize = 64;
const MAX_ATTRIBUTE_VALUE: usize = 256;
const MAX_TENANT: usize = 128;

/// Stands in place of a tenant's name that has been erased.
pub const ERASED: &str = "(erased)";

/// What `text` is called as an attribute: `Connection No.` is `connection_no`.
pub fn attribute_name(text: &str) -> String {
    let text = text.to_lowercase();
    let words = text.split(|c: char| !c.is_alphanumeric());
    words
        .filter(|word| !word.is_empty())
        .collect::<Vec<_>>()
        .join("_")
}

/// An empty value, which removes an attribute, passes and does not count.
pub fn check_attributes(attributes: &BTreeMap<String, String>) -> Result<()> {
    if attributes
        .values()
        .filter(|value| !value.is_empty())
        .count()
        > MAX_ATTRIBUTES
    {
        return Err(Error::Invalid(format!(
            "a meter can have at most {MAX_ATTRIBUTES} attributes"
        )));
    }
    attributes.iter().try_for_each(|(name, value)| {
        if !(1..=MAX_ATTRIBUTE_NAME).contains(&name.len()) || *name != attribute_name(name) {
            return Err(Error::Invalid(format!(
                "{} cannot name an attribute; use 1 to {MAX_ATTRIBUTE_NAME} bytes of lower-case words, joined by underscores",
                names::quote(name)
            )));
        }
        check_text(&format!("the attribute {name}"), value, MAX_ATTRIBUTE_VALUE)
    })
}

/// An empty name, which is that of a vacant home, passes.
pub fn check_tenant(name: &str) -> Result<()> {
    check_text("a tenant's name", name, MAX_TENANT)
}

fn check_text(what: &str, text: &str, max: usize) -> Result<()> {
    if text.len() <= max && text.trim() == text && !text.contains(char::is_control) {
        return Ok(());
    }
    Err(Error::Invalid(format!(
        "{what} must be at most {max} bytes, without control characters or spaces at the ends"
    )))
}

//! Making and revoking tokens.

use shoal_map::{Change, Grant, OsdMap, Token, TokenId};

use crate::command::MAX_TOKENS;
use crate::{RequestError, views};

const MAX_NAME_BYTES: usize = 64;

pub(super) fn create(
    map: &OsdMap,
    id: TokenId,
    name: &str,
    pool: Option<&str>,
    may_write: bool,
) -> Result<Option<Change>, RequestError> {
    let pool = pool.map(|pool| views::find_pool(map, pool)).transpose()?.map(|pool| pool.id);
    let token = Token { id, name: name.to_owned(), grant: Grant { pool, may_write } };
    match named(map, name)?.or(map.token(id)) {
        Some(existing) if *existing == token => Ok(None),
        Some(existing) => Err(RequestError::TokenExists(existing.name.clone())),
        None if map.tokens().count() >= MAX_TOKENS => Err(RequestError::TooManyTokens),
        None => Ok(Some(Change::AddToken(token))),
    }
}

pub(super) fn revoke(map: &OsdMap, name: &str) -> Result<Change, RequestError> {
    let token = named(map, name)?.ok_or_else(|| RequestError::NoSuchToken(name.to_owned()))?;
    Ok(Change::RemoveToken(token.id))
}

fn named<'a>(map: &'a OsdMap, name: &str) -> Result<Option<&'a Token>, RequestError> {
    let is_plain = name.starts_with(|c: char| c.is_ascii_alphanumeric())
        && name.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c));
    if !is_plain || name.len() > MAX_NAME_BYTES {
        return Err(RequestError::Invalid(format!(
            "a token's name is 1 to {MAX_NAME_BYTES} letters, digits or any of - _ . and starts \
             with a letter or a digit"
        )));
    }
    Ok(map.tokens().find(|token| token.name == name))
}

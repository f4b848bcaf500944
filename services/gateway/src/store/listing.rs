//! Pages of keys in order, with those under a delimiter rolled up.
//!
//! There is no index to keep in step. The pool lists the records' own names, and a rolled-up
//! prefix is stepped over, so a page costs the same however many keys there are.

use std::collections::BTreeMap;

use futures_util::{StreamExt, TryStreamExt, stream};
use shoal_client::{Keys, ListedObject, MAX_PAGE_ENTRIES};

pub(crate) use super::names::ID_SEPARATOR;
use super::names::{self, is_long, stem};
use super::records::{Bucket, Description, Head, Record, Upload};
use super::{FAN_OUT, Store};
use crate::error::{Fault, Result};

/// Names to fetch at a time while most of them are rolled up.
const SMALL_BATCH: usize = 32;

#[derive(Clone, Copy)]
pub(crate) struct Query<'a> {
    pub prefix: &'a str,
    /// Empty for none.
    pub delimiter: &'a str,
    /// Empty for the start.
    pub after: &'a str,
    pub limit: usize,
}

pub(crate) struct Listing<T> {
    pub entries: Vec<T>,
    pub prefixes: Vec<String>,
    /// If more follow, the next page's `after`.
    pub next: Option<String>,
}

pub(crate) trait Listed: Record {
    /// What it is named and ordered by.
    fn path(&self) -> String;

    /// Without what no listing shows, which can be ten times the rest.
    fn brief(self) -> Self {
        self
    }
}

/// Paths with their records' names, and rolled-up prefixes with none.
type Places = BTreeMap<String, Option<String>>;

impl Query<'_> {
    pub(crate) fn first(limit: usize) -> Self {
        Self { prefix: "", delimiter: "", after: "", limit }
    }

    /// The common prefix that stands for every path that starts so.
    fn roll_up<'a>(&self, start: &'a str) -> Option<&'a str> {
        let rest = start.split(ID_SEPARATOR).next()?.strip_prefix(self.prefix)?;
        let at = rest.find(self.delimiter).filter(|_| !self.delimiter.is_empty())?;
        Some(&start[..self.prefix.len() + at + self.delimiter.len()])
    }

    /// Where to go on from, once `name` within the folder has been seen.
    fn beyond(&self, name: &str) -> String {
        let past_prefix = self.roll_up(stem(name)).map(|prefix| format!("{prefix}{}", char::MAX));
        past_prefix.unwrap_or_default().max(name.to_owned())
    }
}

impl Store {
    pub(super) async fn list<T: Listed>(
        &self,
        folder: &str,
        query: Query<'_>,
    ) -> Result<Listing<T>> {
        let mut listing = Listing { entries: Vec::new(), prefixes: Vec::new(), next: None };
        if query.limit == 0 {
            return Ok(listing);
        }
        let mut places = self.places::<T>(folder, query).await?;
        if places.len() > query.limit {
            places.pop_last();
            listing.next = places.keys().next_back().cloned();
        }
        let mut names = Vec::new();
        for (place, name) in places {
            match name {
                Some(name) => names.push(name),
                None => listing.prefixes.push(place),
            }
        }
        let read = |name: String| async move {
            Ok::<_, Fault>(self.record::<T>(&name).await?.map(T::brief))
        };
        let mut records = stream::iter(names).map(read).buffered(2 * FAN_OUT);
        while let Some(record) = records.try_next().await? {
            listing.entries.extend(record);
        }
        Ok(listing)
    }

    /// The first of them, and one more if there is one.
    async fn places<T: Listed>(&self, folder: &str, query: Query<'_>) -> Result<Places> {
        let keys = Keys::with_prefix([folder, stem(query.prefix)].concat());
        let (mut places, wanted) = (Places::new(), query.limit + 1);
        let (mut cursor, mut batch) = (query.beyond(stem(query.after)), wanted);
        loop {
            let keys = keys.clone().after([folder, &cursor].concat()).limit(batch);
            let (page, before) = (self.pool.list(keys).await?, places.len());
            let real = page.entries.into_iter().filter(|listed| listed.size > 0);
            let placing = |listed| self.place::<T>(folder, query, listed);
            let mut placed = stream::iter(real).map(placing).buffered(FAN_OUT);
            while let Some(place) = placed.try_next().await? {
                places.extend(place.filter(|(place, _)| place.as_str() > query.after));
                if places.len() > wanted {
                    places.pop_last();
                }
            }
            let Some(last) = page.next else { return Ok(places) };
            let last = &last[folder.len()..];
            // Within a stem, a later name may have an earlier path.
            let is_certain = |place: &String| !is_long(last) || stem(place) != stem(last);
            if places.len() == wanted && places.keys().next_back().is_some_and(is_certain) {
                return Ok(places);
            }
            cursor = query.beyond(last);
            batch = match places.len() - before {
                _ if is_long(&cursor) && cursor == last => MAX_PAGE_ENTRIES,
                new if 8 * new < batch => SMALL_BATCH,
                _ => (2 * batch).min(wanted - places.len()).max(1),
            };
        }
    }

    async fn place<T: Listed>(
        &self,
        folder: &str,
        query: Query<'_>,
        ListedObject { name, .. }: ListedObject,
    ) -> Result<Option<(String, Option<String>)>> {
        let mut path = stem(&name[folder.len()..]).to_owned();
        if is_long(&path) && query.roll_up(&path).is_none() {
            let Some(record) = self.record::<T>(&name).await? else { return Ok(None) };
            path = record.path();
        }
        Ok(match query.roll_up(&path) {
            Some(prefix) => Some((prefix.to_owned(), None)),
            None => path.starts_with(query.prefix).then_some((path, Some(name))),
        })
    }
}

impl Listed for Bucket {
    fn path(&self) -> String {
        self.name.clone()
    }
}

impl Listed for Head {
    fn path(&self) -> String {
        self.key.clone()
    }

    fn brief(self) -> Self {
        Self { description: Description::default(), ..self }
    }
}

impl Listed for Upload {
    fn path(&self) -> String {
        names::upload_path(&self.key, self.blob.id)
    }

    fn brief(self) -> Self {
        Self { description: Description::default(), ..self }
    }
}

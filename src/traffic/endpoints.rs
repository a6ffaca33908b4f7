//! Settings that apply to some endpoints only.

use http::Method;
use smallvec::SmallVec;

use crate::base::document::{self, Invalid};
use crate::base::pattern::{Anchors, PathTable};
use crate::protocol::http::path::RequestPath;

/// A request, as endpoint rules see it.
#[derive(Debug, Clone, Copy)]
pub struct Endpoint<'a> {
    pub method: &'a Method,
    // A pattern may be written for the whole path, for the part below the listen path, or for that without a version.
    pub path: &'a RequestPath,
    pub below: &'a RequestPath,
    pub unversioned: Option<&'a RequestPath>,
}

impl<'a> Endpoint<'a> {
    fn paths(self, with_listen_path: bool) -> impl Iterator<Item = &'a RequestPath> {
        [Some(self.below), with_listen_path.then_some(self.path), self.unversioned].into_iter().flatten()
    }
}

/// What a table's entries do, which decides the readings of a path that they apply to.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Purpose {
    /// Changes where a request goes, or how. Applies below the listen path, whether or not an escaped slash is taken
    /// for a slash.
    #[default]
    Route,
    /// Answers in the upstream's place. Applies as a route does, and also to the whole path.
    Reply,
    /// Keeps something back. Applies under any reading, and to HEAD as to GET.
    Guard,
    /// Changes a header or a body, which may be what keeps a secret in or a forgery out. Applies under any reading,
    /// as a guard does, but only below the listen path.
    Change,
    /// Lets a caller in. An escaped slash is part of its segment, so it can fill a parameter.
    Permit,
    /// Lets in anyone at all. Applies only if it does both ways of reading an escaped slash.
    Open,
}

impl Purpose {
    fn covers_every_reading(self) -> bool {
        matches!(self, Self::Guard | Self::Change)
    }

    /// Otherwise `/orders` would apply to all of an API that listens at `/orders-v2/`.
    fn includes_listen_path(self) -> bool {
        !matches!(self, Self::Route | Self::Change)
    }
}

/// How an API's endpoint patterns match.
#[derive(Debug, Clone, Copy, Default)]
pub struct MatchOptions {
    pub anchors: Anchors,
    pub ignore_case: bool,
    pub purpose: Purpose,
}

/// An entry in one of the lists of `extended_paths`.
pub trait Row {
    /// The pattern and whether it ignores letter case, unless the entry is switched off.
    fn pattern(&self) -> Option<(&str, bool)>;
    /// Empty for every method.
    fn method(&self) -> &str;
}

/// Declares a [`Row`] with the fields that all rows have, and the given ones.
macro_rules! endpoint_row {
    ($(#[$meta:meta])* $name:ident { $($(#[$field_meta:meta])* $visibility:vis $field:ident: $type:ty),* $(,)? }) => {
        $(#[$meta])*
        #[derive(Debug, Default, serde::Deserialize)]
        #[serde(default)]
        pub struct $name {
            pub disabled: bool,
            pub path: String,
            pub method: String,
            pub ignore_case: bool,
            $($(#[$field_meta])* $visibility $field: $type,)*
        }

        impl $crate::traffic::Row for $name {
            fn pattern(&self) -> Option<(&str, bool)> {
                (!self.disabled).then_some((&self.path, self.ignore_case))
            }

            fn method(&self) -> &str {
                &self.method
            }
        }
    };
}
pub(crate) use endpoint_row;

#[derive(Debug)]
pub struct Endpoints<T> {
    /// Each entry with its method.
    table: PathTable<(String, T)>,
    purpose: Purpose,
}

impl<T> Default for Endpoints<T> {
    fn default() -> Self {
        Self { table: PathTable::default(), purpose: Purpose::default() }
    }
}

impl MatchOptions {
    pub fn to(self, purpose: Purpose) -> Self {
        Self { purpose, ..self }
    }

    /// The checked expression for one pattern.
    pub fn expression(self, pattern: &str, ignore_case: bool) -> Result<String, Invalid> {
        let mut expression = self.anchors.expand(pattern, self.ignore_case || ignore_case);
        // A server that takes `/secret/` for `/secret` does the reverse too.
        if self.purpose.covers_every_reading()
            && let Some(start) = expression.strip_suffix("/$")
        {
            expression = format!("{start}/?$");
        }
        crate::base::pattern::check(&expression)?;
        Ok(expression)
    }

    pub fn compile<R: Row, T>(
        self,
        rows: &[R],
        mut compile: impl FnMut(&R) -> Result<T, Invalid>,
    ) -> Result<Endpoints<T>, Invalid> {
        let compiled = document::each(rows, |row| {
            let Some((pattern, ignore_case)) = row.pattern() else { return Ok(None) };
            let expression = self.expression(pattern, ignore_case).map_err(|invalid| invalid.within("path"))?;
            Ok(Some((expression, row.method().to_owned(), compile(row)?)))
        })?;
        Endpoints::new(self.purpose, compiled.into_iter().flatten())
    }
}

impl<T> Endpoints<T> {
    /// Takes each entry with its expression and its method.
    pub fn new(purpose: Purpose, rows: impl IntoIterator<Item = (String, String, T)>) -> Result<Self, Invalid> {
        let table = PathTable::new(rows.into_iter().map(|(expression, method, entry)| (expression, (method, entry))))?;
        Ok(Self { table, purpose })
    }

    pub fn is_empty(&self) -> bool {
        self.table.is_empty()
    }

    pub fn pattern_memory(&self) -> usize {
        self.table.memory()
    }

    /// The first entry that applies. Methods match in any letter case, since some servers read them so.
    #[inline]
    pub fn find(&self, endpoint: &Endpoint<'_>) -> Option<&T> {
        if self.is_empty() {
            return None;
        }
        let found = self.find_by(endpoint, |method| method.eq_ignore_ascii_case(endpoint.method.as_str()));
        if found.is_none()
            && self.purpose.covers_every_reading()
            && endpoint.method.as_str().eq_ignore_ascii_case("HEAD")
        {
            return self.find_by(endpoint, |method| method.eq_ignore_ascii_case("GET"));
        }
        found
    }

    pub fn has_for_any_method(&self, endpoint: &Endpoint<'_>) -> bool {
        self.find_by(endpoint, |_| true).is_some()
    }

    fn find_by(&self, endpoint: &Endpoint<'_>, is_method: impl Fn(&str) -> bool) -> Option<&T> {
        let find = |readings: &mut dyn Iterator<Item = &str>| {
            let mut distinct = SmallVec::<[&str; 4]>::new();
            for reading in readings {
                if !distinct.contains(&reading) {
                    distinct.push(reading);
                }
            }
            let (_, entry) = self.table.find(&distinct, |(method, _)| method.is_empty() || is_method(method))?;
            Some(entry)
        };
        let paths = || endpoint.paths(self.purpose.includes_listen_path());
        let mut by_segment = paths().map(RequestPath::by_segment);
        let matches_throughout =
            |path: &RequestPath| path.readings().all(|reading| find(&mut [reading].into_iter()).is_some());
        let decoded = paths().map(RequestPath::decoded);
        match self.purpose {
            Purpose::Route | Purpose::Reply => find(&mut by_segment.chain(decoded)),
            Purpose::Guard | Purpose::Change => find(&mut paths().flat_map(RequestPath::every_reading)),
            Purpose::Permit => find(&mut by_segment),
            Purpose::Open => find(&mut by_segment).filter(|_| paths().any(matches_throughout)),
        }
    }
}

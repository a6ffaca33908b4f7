//! Settings that apply to some endpoints only.

use http::Method;
use smallvec::SmallVec;

use crate::base::document::{self, Invalid};
use crate::base::pattern::{Anchors, PathTable};
use crate::protocol::http::path::RequestPath;

/// A request, as endpoint rules see it.
#[derive(Debug, Clone)]
pub struct Endpoint<'a> {
    pub method: &'a Method,
    /// A pattern may be written for the path below the listen path, or for the whole of it.
    pub paths: SmallVec<[&'a str; 3]>,
}

impl<'a> Endpoint<'a> {
    pub fn new(
        method: &'a Method,
        path: &'a RequestPath,
        below: &'a RequestPath,
        unversioned: Option<&'a RequestPath>,
    ) -> Self {
        let paths = [below.decoded(), path.decoded(), unversioned.map_or("", RequestPath::decoded)];
        Self { method, paths: SmallVec::from_buf_and_len(paths, 2 + usize::from(unversioned.is_some())) }
    }
}

/// How an API's endpoint patterns match.
#[derive(Debug, Clone, Copy, Default)]
pub struct MatchOptions {
    pub anchors: Anchors,
    pub ignore_case: bool,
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
pub struct Endpoints<T>(PathTable<(String, T)>);

impl<T> Default for Endpoints<T> {
    fn default() -> Self {
        Self(PathTable::default())
    }
}

impl MatchOptions {
    /// The checked expression for one pattern.
    pub fn expression(self, pattern: &str, ignore_case: bool) -> Result<String, Invalid> {
        let expression = self.anchors.expand(pattern, self.ignore_case || ignore_case);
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
        Endpoints::new(compiled.into_iter().flatten())
    }
}

impl<T> Endpoints<T> {
    /// Takes each entry with its expression and its method.
    pub fn new(rows: impl IntoIterator<Item = (String, String, T)>) -> Result<Self, Invalid> {
        PathTable::new(rows.into_iter().map(|(expression, method, entry)| (expression, (method, entry)))).map(Self)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn pattern_memory(&self) -> usize {
        self.0.memory()
    }

    /// For a guard. Many servers take `/secret/` for `/secret`, and answer HEAD as they do GET.
    pub fn find_guard(&self, endpoint: &Endpoint<'_>) -> Option<&T> {
        if self.is_empty() {
            return None;
        }
        let trimmed = endpoint.paths.iter().filter_map(|path| path.strip_suffix('/'));
        let both = Endpoint { method: endpoint.method, paths: endpoint.paths.iter().copied().chain(trimmed).collect() };
        let as_get = || {
            self.find(&Endpoint { method: &Method::GET, ..both.clone() }).filter(|_| endpoint.method == Method::HEAD)
        };
        self.find(&both).or_else(as_get)
    }

    /// Methods match in any letter case, since some servers read them so.
    #[inline]
    pub fn find(&self, endpoint: &Endpoint<'_>) -> Option<&T> {
        let applies =
            |(method, _): &(String, T)| method.is_empty() || method.eq_ignore_ascii_case(endpoint.method.as_str());
        self.0.find(&endpoint.paths, applies).map(|(_, entry)| entry)
    }
}

//! What a key may ask of a graph.

use crate::base::document::stored;

stored!(TypeFields { name: String, fields: Vec<String> });
stored!(FieldLimit { type_name: String, field_name: String, limits: DepthLimit });
stored!(DepthLimit { max_query_depth: i64 });

#[derive(Debug, Default, PartialEq)]
pub struct Rights {
    pub allowed_types: Vec<TypeFields>,
    pub restricted_types: Vec<TypeFields>,
    pub field_limits: Vec<FieldLimit>,
    /// Zero for no limit.
    pub max_depth: i64,
    pub disable_introspection: bool,
}

impl Rights {
    pub(super) fn allows(&self, parent: &str, field: &str) -> bool {
        self.allowed_types.is_empty()
            || self.allowed_types.iter().any(|listed| listed.name == parent && listed.has(field))
    }

    /// A root field's own limit takes the place of the key's.
    pub(super) fn depth_limit(&self, parent: &str, field: &str) -> Option<usize> {
        let own = self.field_limits.iter().find(|limit| limit.type_name == parent && limit.field_name == field);
        let limit = own.map(|own| own.limits.max_query_depth).filter(|limit| *limit != 0).unwrap_or(self.max_depth);
        usize::try_from(limit).ok().filter(|limit| *limit > 0)
    }
}

impl TypeFields {
    pub(super) fn has(&self, field: &str) -> bool {
        self.fields.iter().any(|name| name == field || name == "*")
    }
}

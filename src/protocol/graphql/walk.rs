//! Visits every field that a valid document selects. Each fragment is visited once, however often it is spread.

use std::collections::HashMap;

use apollo_compiler::executable::{Field, Operation, Selection, SelectionSet};
use apollo_compiler::{ExecutableDocument, Name, Schema};

use super::{Fault, MAX_NESTING, Rights};

pub struct Walk<'a> {
    schema: &'a Schema,
    document: &'a ExecutableDocument,
    rights: Option<&'a Rights>,
    fragment_depths: HashMap<&'a Name, usize>,
    overlaps: HashMap<(&'a str, &'a str), bool>,
    pub introspects: bool,
}

impl<'a> Walk<'a> {
    pub fn new(schema: &'a Schema, document: &'a ExecutableDocument, rights: Option<&'a Rights>) -> Self {
        Self { schema, document, rights, fragment_depths: HashMap::new(), overlaps: HashMap::new(), introspects: false }
    }

    pub fn operation(&mut self, operation: &'a Operation) -> Result<(), Fault> {
        self.selections(&operation.selection_set, 0)?;
        for field in operation.root_fields(self.document) {
            let limit = self.rights.and_then(|rights| rights.depth_limit(operation.object_type(), &field.name));
            if let Some(limit) = limit
                && self.field(operation.object_type(), field, 0)? > limit
            {
                return Err(Fault::TooDeep);
            }
        }
        Ok(())
    }

    /// Returns how many levels of fields the set has.
    fn selections(&mut self, set: &'a SelectionSet, nesting: usize) -> Result<usize, Fault> {
        if nesting > MAX_NESTING {
            return Err(Fault::TooDeep);
        }
        set.selections.iter().try_fold(0, |deepest, selection| {
            let depth = match selection {
                Selection::Field(field) => self.field(&set.ty, field, nesting)?,
                Selection::InlineFragment(fragment) => self.selections(&fragment.selection_set, nesting + 1)?,
                Selection::FragmentSpread(spread) => self.fragment(&spread.fragment_name, nesting)?,
            };
            Ok(depth.max(deepest))
        })
    }

    fn fragment(&mut self, name: &'a Name, nesting: usize) -> Result<usize, Fault> {
        if let Some(depth) = self.fragment_depths.get(name) {
            return Ok(*depth);
        }
        let fragment = self.document.fragments.get(name).ok_or("a fragment is not defined")?;
        let depth = self.selections(&fragment.selection_set, nesting + 1)?;
        self.fragment_depths.insert(name, depth);
        Ok(depth)
    }

    fn field(&mut self, parent: &'a str, field: &'a Field, nesting: usize) -> Result<usize, Fault> {
        match field.name.as_str() {
            "__typename" => Ok(1),
            "__schema" | "__type" => {
                self.introspects = true;
                Ok(1)
            }
            name if self.rights.is_some_and(|rights| !self.permits(rights, parent, name)) => {
                Err(Fault::Restricted { parent: parent.to_owned(), field: name.to_owned() })
            }
            _ => Ok(1 + self.selections(&field.selection_set, nesting + 1)?),
        }
    }

    /// A field that is restricted on a type cannot be reached through any other type that the same object may have.
    fn permits(&mut self, rights: &'a Rights, parent: &'a str, field: &str) -> bool {
        let mut restricting = rights.restricted_types.iter().filter(|listed| listed.has(field));
        rights.allows(parent, field) && !restricting.any(|listed| self.overlap(parent, &listed.name))
    }

    fn overlap(&mut self, one: &'a str, other: &'a str) -> bool {
        let is_a = |name: &str, wider: &str| name == wider || self.schema.is_subtype(wider, name);
        let share_a_type = || self.schema.types.keys().any(|name| is_a(name, one) && is_a(name, other));
        *self.overlaps.entry((one, other)).or_insert_with(share_a_type)
    }
}

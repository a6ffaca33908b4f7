//! What a document would cost once its fragments are spread, found in time that follows its text.

use std::collections::HashMap;

use apollo_compiler::ast::Value;
use apollo_compiler::executable::{DirectiveList, Field, Selection, SelectionSet};
use apollo_compiler::schema::{Component, ExtendedType, FieldDefinition};
use apollo_compiler::{ExecutableDocument, Name, Schema};

use super::MAX_NESTING;

/// The selections, directives and argument values of all operations, with each fragment counted wherever it is spread.
/// Validation takes about that many steps. The document need not be valid.
pub fn expanded_size(document: &ExecutableDocument) -> usize {
    let mut expansion = Expansion { document, fragment_sizes: HashMap::new() };
    let sizes = document.operations.iter().map(|operation| expansion.selections(&operation.selection_set, 0));
    sizes.fold(0, usize::saturating_add)
}

struct Expansion<'a> {
    document: &'a ExecutableDocument,
    fragment_sizes: HashMap<&'a Name, usize>,
}

impl<'a> Expansion<'a> {
    fn selections(&mut self, set: &'a SelectionSet, nesting: usize) -> usize {
        if nesting > 2 * MAX_NESTING {
            return usize::MAX;
        }
        let mut size = 0_usize;
        for selection in &set.selections {
            let inner = match selection {
                Selection::Field(field) => {
                    let arguments = field.arguments.iter().map(|argument| value_size(&argument.value)).sum();
                    self.selections(&field.selection_set, nesting + 1).saturating_add(arguments)
                }
                Selection::InlineFragment(fragment) => self.selections(&fragment.selection_set, nesting + 1),
                Selection::FragmentSpread(spread) => self.fragment(&spread.fragment_name, nesting),
            };
            size = size.saturating_add(inner).saturating_add(1 + directives_size(selection.directives()));
        }
        size
    }

    fn fragment(&mut self, name: &'a Name, nesting: usize) -> usize {
        if let Some(size) = self.fragment_sizes.get(name) {
            return *size;
        }
        let Some(fragment) = self.document.fragments.get(name) else { return 0 };
        // A cycle ends here, and is left for validation to name.
        self.fragment_sizes.insert(name, 0);
        let size =
            self.selections(&fragment.selection_set, nesting + 1).saturating_add(directives_size(&fragment.directives));
        self.fragment_sizes.insert(name, size);
        size
    }
}

fn directives_size(directives: &DirectiveList) -> usize {
    let arguments = directives.iter().flat_map(|directive| &directive.arguments);
    directives.len() + arguments.map(|argument| value_size(&argument.value)).sum::<usize>()
}

fn value_size(value: &Value) -> usize {
    1 + match value {
        Value::List(items) => items.iter().map(|item| value_size(item)).sum(),
        Value::Object(members) => members.iter().map(|(_, member)| value_size(member)).sum(),
        Value::String(text) => text.len() / 256,
        _ => 0,
    }
}

/// How long the lists of a schema's introspection are.
#[derive(Debug, Default)]
pub struct SchemaSize {
    types: usize,
    directives: usize,
    /// For each list that a type has, such as `fields`, its length over all types together.
    totals: HashMap<&'static str, usize>,
    longest_list: usize,
}

/// Some of the schema's elements, each of which gives a selection one value.
#[derive(Clone, Copy)]
enum Elements {
    /// The root, and the schema itself.
    One,
    /// Every type once, or every field of every type once. Their lists add up to a known total.
    EveryType,
    EveryField,
    EveryDirective,
    /// Any, so each may have the longest list.
    Any(usize),
}

impl SchemaSize {
    pub fn of(schema: &Schema) -> Self {
        let mut size =
            Self { types: schema.types.len(), directives: schema.directive_definitions.len(), ..Self::default() };
        for directive in schema.directive_definitions.values() {
            size.add("directive args", directive.arguments.len());
        }
        for implementers in schema.implementers_map().values() {
            size.add("possibleTypes", implementers.objects.len());
        }
        for definition in schema.types.values() {
            match definition {
                ExtendedType::Object(object) => {
                    size.add_fields(object.fields.values(), object.implements_interfaces.len())
                }
                ExtendedType::Interface(interface) => {
                    size.add_fields(interface.fields.values(), interface.implements_interfaces.len())
                }
                ExtendedType::Union(union) => size.add("possibleTypes", union.members.len()),
                ExtendedType::Enum(values) => size.add("enumValues", values.values.len()),
                ExtendedType::InputObject(input) => size.add("inputFields", input.fields.len()),
                ExtendedType::Scalar(_) => {}
            }
        }
        size
    }

    fn add_fields<'a>(
        &mut self,
        fields: impl ExactSizeIterator<Item = &'a Component<FieldDefinition>>,
        interfaces: usize,
    ) {
        self.add("interfaces", interfaces);
        self.add("fields", fields.len());
        for field in fields {
            self.add("args", field.arguments.len());
        }
    }

    fn total(&self, list: &str) -> usize {
        self.totals.get(list).copied().unwrap_or(0)
    }

    fn add(&mut self, list: &'static str, count: usize) {
        *self.totals.entry(list).or_default() += count;
        self.longest_list = self.longest_list.max(count);
    }

    /// The usual query for the whole schema, with types unwrapped nine deep, comes to about half of this.
    pub fn introspection_limit(&self) -> usize {
        20_000 + 64 * (self.types + self.totals.values().sum::<usize>())
    }

    /// No fewer than the values in the answer. The document must be valid, and its expanded size within bounds.
    pub fn introspection_cost(&self, document: &ExecutableDocument, root: &SelectionSet) -> usize {
        self.cost(document, root, Elements::One)
    }

    fn cost(&self, document: &ExecutableDocument, set: &SelectionSet, elements: Elements) -> usize {
        let cost_of = |selection: &Selection| match selection {
            Selection::Field(field) => {
                // Each value comes with its alias.
                let own = self.count(elements).saturating_mul(1 + field.response_key().len() / 32);
                own.saturating_add(self.cost(document, &field.selection_set, self.below(field, elements)))
            }
            Selection::InlineFragment(fragment) => self.cost(document, &fragment.selection_set, elements),
            Selection::FragmentSpread(spread) => spread
                .fragment_def(document)
                .map_or(0, |fragment| self.cost(document, &fragment.selection_set, elements)),
        };
        set.selections.iter().map(cost_of).fold(0, usize::saturating_add)
    }

    fn below(&self, field: &Field, elements: Elements) -> Elements {
        match (field.name.as_str(), elements) {
            ("__schema", _) => Elements::One,
            ("types", _) => Elements::EveryType,
            ("directives", _) => Elements::EveryDirective,
            ("fields", Elements::EveryType) => Elements::EveryField,
            ("args", Elements::EveryField) => Elements::Any(self.total("args")),
            ("args", Elements::EveryDirective) => Elements::Any(self.total("directive args")),
            (list, Elements::EveryType) if field.ty().is_list() => Elements::Any(self.total(list)),
            _ if field.ty().is_list() => Elements::Any(self.count(elements).saturating_mul(self.longest_list)),
            _ => Elements::Any(self.count(elements)),
        }
    }

    fn count(&self, elements: Elements) -> usize {
        match elements {
            Elements::One => 1,
            Elements::EveryType => self.types,
            Elements::EveryField => self.total("fields"),
            Elements::EveryDirective => self.directives,
            Elements::Any(count) => count,
        }
    }
}

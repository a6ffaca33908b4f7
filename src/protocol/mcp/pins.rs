//! The approved definitions of an API's tools.

use arc_swap::ArcSwapOption;
use foldhash::{HashMap, HashSet};
use parking_lot::RwLock;
use serde_json::Value;

use crate::base::document;

#[derive(Debug, Default)]
pub struct Pins {
    approved: HashMap<String, Approved>,
    /// Approved tools that the server has since listed with another definition.
    changed: RwLock<HashSet<String>>,
}

#[derive(Debug)]
struct Approved {
    definition: Value,
    /// The last bytes that turned out to mean `definition`, which spare the next list the parsing.
    spelling: ArcSwapOption<Vec<u8>>,
}

/// What a listed tool is, compared with what was approved.
#[derive(Debug, PartialEq)]
pub enum PinCheck {
    Approved,
    /// It had changed, and is as approved again.
    Restored(String),
    Unapproved(Value),
    /// It has no name, or more than one reading.
    Unreadable,
}

impl Pins {
    pub fn new(approved: &[Value], pending: &[Value]) -> Self {
        let name = |tool: &Value| tool["name"].as_str().map(String::from);
        let pin =
            |tool: &Value| Some((name(tool)?, Approved { definition: tool.clone(), spelling: ArcSwapOption::empty() }));
        Self {
            approved: approved.iter().filter_map(pin).collect(),
            changed: RwLock::new(pending.iter().filter_map(name).collect()),
        }
    }

    pub fn permit(&self, name: &str) -> bool {
        self.approved.contains_key(name) && !self.changed.read().contains(name)
    }

    /// A change holds on this node from now on, before the store has heard of it.
    pub fn inspect(&self, name: &str, item: &[u8]) -> PinCheck {
        let approved = self.approved.get(name);
        if approved.is_none_or(|approved| approved.spelling.load().as_deref().is_none_or(|known| known != item)) {
            let definition = document::parse_strictly(item).ok().filter(|tool| tool["name"] == name);
            match approved.filter(|approved| {
                definition.as_ref().is_some_and(|tool| document::same_value(tool, &approved.definition))
            }) {
                Some(approved) => approved.spelling.store(Some(item.to_vec().into())),
                None => {
                    self.changed.write().extend(approved.map(|_| name.to_owned()));
                    return definition.map_or(PinCheck::Unreadable, PinCheck::Unapproved);
                }
            }
        }
        if self.permit(name) {
            return PinCheck::Approved;
        }
        self.changed.write().remove(name);
        PinCheck::Restored(name.to_owned())
    }
}

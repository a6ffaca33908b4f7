//! What an MCP definition says of its server's primitives, for every key.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use foldhash::HashMap;

use super::api::ApiMeters;
use super::classic::Primitive;
use crate::base::document::Invalid;
use crate::limits::Meter;
use crate::protocol::mcp::filter::ListCache;
use crate::protocol::mcp::{Kind, RuleSet};

#[derive(Debug, Default)]
pub struct McpApi {
    pub rules: RuleSet,
    pub cache: Arc<ListCache>,
    /// Set once a caller has asked for a list of tasks, which from then on may come on any stream.
    pub has_task_lists: AtomicBool,
    /// When its server last failed a caller on this node, and how.
    pub last_failure: parking_lot::Mutex<Option<(jiff::Timestamp, String)>>,
    rates: [HashMap<String, Arc<Meter>>; 4],
    /// Limits whose name has a `*` in it.
    wildcard_rates: Vec<(Kind, regex_automata::meta::Regex, Arc<Meter>)>,
}

impl McpApi {
    pub(super) fn compile(primitives: &[Primitive], meters: &ApiMeters<'_>) -> Result<Self, Invalid> {
        let pattern =
            |primitive: &Primitive| primitive.name.split('*').map(regex_syntax::escape).collect::<Vec<_>>().join(".*");
        let mut mcp = Self::default();
        for kind in [Kind::Method, Kind::Tool, Kind::Prompt, Kind::Resource] {
            let patterns = |listed: fn(&Primitive) -> bool| -> Vec<_> {
                primitives.iter().filter(|primitive| primitive.kind == kind && listed(primitive)).map(pattern).collect()
            };
            mcp.rules.set(
                kind,
                &patterns(|primitive| primitive.is_allowed),
                &patterns(|primitive| primitive.is_blocked),
            )?;
        }
        for primitive @ Primitive { kind, name, rate, .. } in primitives {
            match meters.rate(&format!("{}:{name}", kind.noun()), rate.rate, rate.per) {
                Some(meter) if name.contains('*') => {
                    mcp.wildcard_rates.push((
                        *kind,
                        crate::base::pattern::regex(&format!("(?s)^{}$", pattern(primitive)))?,
                        meter,
                    ));
                }
                meter => mcp.rates[*kind as usize].extend(meter.map(|meter| (name.clone(), meter))),
            }
        }
        Ok(mcp)
    }

    /// The entry's name, for one of the patterns in [`Self::rules`].
    pub fn as_written(pattern: &str) -> String {
        let unescaped =
            |part: &str| part.split(r"\\").map(|text| text.replace('\\', "")).collect::<Vec<_>>().join("\\");
        pattern.split(".*").map(unescaped).collect::<Vec<_>>().join("*")
    }

    pub fn rate(&self, kind: Kind, name: &str) -> Option<&Arc<Meter>> {
        if self.rates[kind as usize].is_empty() && self.wildcard_rates.is_empty() {
            return None;
        }
        kind.find_by_any_spelling(name, |spelling| {
            let by_wildcard =
                || self.wildcard_rates.iter().find(|(of, names, _)| *of == kind && names.is_match(spelling));
            self.rates[kind as usize].get(spelling).or_else(|| by_wildcard().map(|(.., meter)| meter))
        })
    }
}

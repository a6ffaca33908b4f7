//! One entry of `roles`.

use serde_json::{Map, Value, json};

use super::Reader;
use crate::access::{Policy, slips};
use crate::base::document::{self, Invalid, Node};
use crate::base::schema;
use crate::protocol::mcp::{ArgumentRule, Kind};

/// Matches no name. In a policy, an allow list with nothing on it would allow all.
pub const NOTHING: &str = r"[^\s\S]";
const UNLIMITED: (i64, i64) = (-1, -1);

impl Reader<'_> {
    pub(super) fn role(&mut self, name: &str, node: &Node<'_>, servers: &[&str]) -> Result<Policy, Invalid> {
        node.expect_fields(&["servers", "rate", "quota"])?;
        let (rate, per) = node.read("rate", |node| self.limit(node))?.unwrap_or(UNLIMITED);
        let (quota, renewal) = node.read("quota", |node| self.limit(node))?.unwrap_or(UNLIMITED);
        let mut rights = Map::new();
        for (server, entry) in node.read("servers", Node::entries)?.unwrap_or_default() {
            if !servers.contains(&server) {
                return Err(
                    entry.invalid(format_args!("there is no such server{}", document::choices(servers, server)))
                );
            }
            rights.insert(server.to_owned(), self.right(server, &entry)?);
        }
        if !servers.is_empty() {
            rights.insert(super::HUB_ID.to_owned(), json!({ "api_id": super::HUB_ID }));
        }
        let terms = json!({
            "id": name, "rate": rate, "per": per, "quota_max": quota, "quota_renewal_rate": renewal, "access_rights": rights,
        });
        let policy =
            Policy::read(&terms, name, &self.file.path).and_then(|policy| policy.terms.validate().map(|()| policy));
        Ok(Policy { is_role: true, ..policy.map_err(|fault| node.invalid(fault.problem))? })
    }

    /// A count, and the seconds that it is for.
    fn limit(&self, node: &Node<'_>) -> Result<(i64, i64), Invalid> {
        let text = self.text(node)?;
        let (count, unit) = text.split_once('/').unwrap_or((&text, ""));
        let count = count.trim().parse().ok().filter(|count| *count > 0);
        let seconds = match unit.trim() {
            "s" | "sec" | "second" => Some(1),
            "min" | "minute" => Some(60),
            "h" | "hour" => Some(3600),
            "d" | "day" => Some(86_400),
            _ => None,
        };
        let example = count.unwrap_or(100);
        let mend =
            || node.invalid(format_args!("write `{example}/min`: a whole number above 0, and /s, /min, /hour or /day"));
        count.zip(seconds).ok_or_else(mend)
    }

    fn right(&mut self, server: &str, node: &Node<'_>) -> Result<Value, Invalid> {
        node.expect_fields(&["allow", "block", "read_only", "approve", "prompts", "resources", "arguments"])?;
        let mut names = json!({ "tools": self.name_lists(Kind::Tool, node)? });
        for (section, kind) in [("prompts", Kind::Prompt), ("resources", Kind::Resource)] {
            if let Some(lists) = node.get(section) {
                lists.expect_fields(&["allow", "block"])?;
                names[section] = self.name_lists(kind, &lists)?;
            }
        }
        let arguments = node.read("arguments", Node::items)?.unwrap_or_default();
        Ok(json!({
            "api_id": server,
            "mcp_access_rights": names,
            "mcp_approval_rules": node.read("approve", |list| self.patterns(Kind::Tool, list))?,
            "mcp_read_only": node.read("read_only", Node::flag)?,
            "mcp_argument_rules": arguments.iter().map(|rule| self.argument_rule(rule)).collect::<Result<Value, _>>()?,
        }))
    }

    fn name_lists(&mut self, kind: Kind, node: &Node<'_>) -> Result<Value, Invalid> {
        let mut allowed = node.read("allow", |list| self.patterns(kind, list))?;
        if let Some(none) = allowed.as_mut().filter(|allowed| allowed.is_empty()) {
            none.push(NOTHING.to_owned());
        }
        Ok(json!({ "allowed": allowed, "blocked": node.read("block", |list| self.patterns(kind, list))? }))
    }

    fn patterns(&mut self, kind: Kind, list: &Node<'_>) -> Result<Vec<String>, Invalid> {
        list.items()?.iter().map(|item| self.pattern(kind, item)).collect()
    }

    fn pattern(&mut self, kind: Kind, node: &Node<'_>) -> Result<String, Invalid> {
        let text = self.text(node)?;
        let meant = text.replace(".*", "*").replace('*', ".*");
        if slips::misreading(&text).is_some() {
            return Err(match crate::base::pattern::check(&meant) {
                Ok(()) => node.invalid(format_args!("in `{text}`, `*` does not stand for any text; write `{meant}`")),
                Err(_) => node.invalid(format_args!(
                    "`{text}` is no regular expression; put `\\` before a sign that stands for itself"
                )),
            });
        }
        let has_stray_comma = text.contains(',') && !text.contains(['{', '[']);
        if kind == Kind::Tool && (has_stray_comma || text.contains(char::is_whitespace) || text.starts_with('-')) {
            return Err(
                node.invalid(format_args!("no tool has a name like `{text}`; write several patterns as [a, b]"))
            );
        }
        if kind == Kind::Resource {
            self.warnings.extend(slips::misreading_of_uri(&text).map(|slip| node.invalid(slip)));
        }
        Ok(text)
    }

    fn argument_rule(&mut self, node: &Node<'_>) -> Result<Value, Invalid> {
        node.expect_fields(&["tool", "schema"])?;
        let tool = self.pattern(Kind::Tool, &node.require("tool")?)?;
        let schema = node.require("schema")?;
        let fault = ArgumentRule::compile(&tool, schema.value).err().or(schema::unknown_keywords(schema.value).pop());
        match fault {
            Some(fault) => Err(schema.invalid(fault.problem)),
            None => Ok(json!({ "tool": tool, "schema": schema.value })),
        }
    }
}

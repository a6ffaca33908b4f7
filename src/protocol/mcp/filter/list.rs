//! The lists that a result may hold.

use std::ops::Range;

use crate::protocol::mcp::Kind;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum ListKind {
    Tools,
    Prompts,
    Resources,
    ResourceTemplates,
    /// What `resources/read` gives, which for a folder is other resources.
    Contents,
    Tasks,
}

/// One named item of a list, in the server's own bytes.
pub struct Item<'a> {
    pub name: &'a str,
    pub text: &'a [u8],
    /// Where in the text the name is, with its quotes.
    pub name_at: Range<usize>,
}

impl ListKind {
    pub const ALL: [Self; 6] =
        [Self::Tools, Self::Prompts, Self::Resources, Self::ResourceTemplates, Self::Contents, Self::Tasks];
    /// The lists of what a server offers.
    pub const OFFERED: [Self; 4] = [Self::Tools, Self::Prompts, Self::Resources, Self::ResourceTemplates];

    pub fn method(self) -> &'static str {
        match self {
            Self::Tools => "tools/list",
            Self::Prompts => "prompts/list",
            Self::Resources => "resources/list",
            Self::ResourceTemplates => "resources/templates/list",
            Self::Contents => "resources/read",
            Self::Tasks => "tasks/list",
        }
    }

    /// The result's member that holds the list.
    pub fn member(self) -> &'static str {
        match self {
            Self::Tools => "tools",
            Self::Prompts => "prompts",
            Self::Resources => "resources",
            Self::ResourceTemplates => "resourceTemplates",
            Self::Contents => "contents",
            Self::Tasks => "tasks",
        }
    }

    /// An item's member that names it.
    pub fn name_member(self) -> &'static str {
        match self {
            Self::Tools | Self::Prompts => "name",
            Self::Resources | Self::Contents => "uri",
            Self::ResourceTemplates => "uriTemplate",
            Self::Tasks => "taskId",
        }
    }

    /// Whose rules apply. A task has an owner in place of rules.
    pub fn kind(self) -> Option<Kind> {
        match self {
            Self::Tools => Some(Kind::Tool),
            Self::Prompts => Some(Kind::Prompt),
            Self::Resources | Self::ResourceTemplates | Self::Contents => Some(Kind::Resource),
            Self::Tasks => None,
        }
    }
}

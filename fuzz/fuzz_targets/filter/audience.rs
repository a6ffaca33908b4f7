//! A caller whose rules the fuzzer can hit with one byte.

use std::sync::Arc;

use sluice_fuzz::protocol::mcp::Kind;
use sluice_fuzz::protocol::mcp::filter::{Audience, ListCache};

pub fn is_hidden(name: &str) -> bool {
    name.contains('!')
}

#[derive(Default)]
pub struct Caller {
    cache: Option<Arc<ListCache>>,
}

impl Caller {
    pub fn with_cache() -> Self {
        Self { cache: Some(Arc::default()) }
    }
}

impl Audience for Caller {
    fn restricts(&self, _: Kind) -> bool {
        true
    }

    fn sees(&mut self, _: Kind, name: &str) -> bool {
        !is_hidden(name)
    }

    fn is_offered(&self, capability: &str) -> bool {
        !is_hidden(capability)
    }

    fn cache(&self) -> Option<&Arc<ListCache>> {
        self.cache.as_ref()
    }
}

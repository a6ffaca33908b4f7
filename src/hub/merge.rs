//! One list from those of all of a caller's servers. Each item keeps its bytes, apart from its name.

#[cfg(test)]
mod tests;

use std::borrow::Cow;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::members::Member;
use super::{Failure, Hub, Reply, Request, listing, names};
use crate::gateway::CallerAudience;
use crate::protocol::mcp::Kind;
use crate::protocol::mcp::filter::{Audience, Item, ListCache, ListKind};
use crate::refusal::Refusal;

/// One server's items that a caller sees, each with a comma after it.
struct Share<A> {
    audience: A,
    list: ListKind,
    /// Empty at the server's own path.
    prefix: String,
    items: Vec<u8>,
}

impl Hub {
    pub(super) async fn merge(&self, request: &Request, id: &str, list: ListKind) -> Result<Reply, Refusal> {
        let members = self.links_for(request).await?;
        let shares =
            futures::future::join_all(members.iter().map(|member| self.share_of(member, list, request.is_at_hub)))
                .await;
        let mut lists = Vec::new();
        let mut hidden_items = 0;
        for ((access, link), share) in members.iter().zip(shares) {
            match share {
                Ok((items, hidden)) => {
                    lists.push(items);
                    hidden_items += hidden;
                }
                Err(failure) => {
                    let refusal = self.report(&access.api, &failure);
                    if !request.is_at_hub {
                        return Err(refusal);
                    }
                    link.is_missed.store(true, Relaxed);
                }
            }
        }
        Ok(Reply { hidden_items, ..bytes::Bytes::from(response(id, list, &lists, request.is_modern())).into() })
    }

    /// Also tells how many items are hidden.
    async fn share_of(
        &self,
        (access, link): &Member,
        list: ListKind,
        is_at_hub: bool,
    ) -> Result<(Vec<u8>, u64), Failure> {
        if !access.rules().decide(Kind::Method, list.method()).allowed {
            return Ok(Default::default());
        }
        let metrics = &access.api.metrics;
        let audience = CallerAudience {
            accesses: std::slice::from_ref(access),
            pins: &self.gateway.pins,
            learns_tools: list == ListKind::Tools && metrics.tools.wants_a_list(),
            tasks: None,
            kept: 0,
            hidden: 0,
        };
        let prefix =
            list.kind().filter(|_| is_at_hub).map(|kind| names::prefix(&access.api.id, kind)).unwrap_or_default();
        let mut share = Share { audience, list, prefix, items: Vec::new() };
        listing::read(link, list, &mut share).await?;
        metrics.listed(share.audience.kept, share.audience.hidden);
        Ok((share.items, share.audience.hidden))
    }
}

fn response(id: &str, list: ListKind, shares: &[Vec<u8>], is_modern: bool) -> Vec<u8> {
    let start = format!(r#"{{"jsonrpc":"2.0","id":{id},"result":{{"{}":["#, list.member());
    let end: &[u8] =
        if is_modern { br#"],"resultType":"complete","ttlMs":0,"cacheScope":"private"}}"# } else { b"]}}" };
    let mut text = Vec::with_capacity(start.len() + shares.iter().map(Vec::len).sum::<usize>() + end.len());
    text.extend_from_slice(start.as_bytes());
    for share in shares {
        text.extend_from_slice(share);
    }
    text.pop_if(|last| *last == b',');
    text.extend_from_slice(end);
    text
}

impl<A: Audience> Audience for Share<A> {
    fn restricts(&self, kind: Kind) -> bool {
        self.list.kind() == Some(kind)
    }

    fn sees(&mut self, kind: Kind, name: &str) -> bool {
        self.audience.sees(kind, name)
    }

    fn is_offered(&self, _: &str) -> bool {
        true
    }

    fn cache(&self) -> Option<&Arc<ListCache>> {
        self.audience.cache()
    }

    fn sees_cached(&mut self, name: &str, note: &AtomicU64) -> bool {
        self.audience.sees_cached(name, note)
    }

    fn inspects_tools(&self) -> bool {
        self.audience.inspects_tools()
    }

    fn approves(&mut self, name: &str, tool: &[u8]) -> bool {
        self.audience.approves(name, tool)
    }

    fn collects(&self) -> bool {
        true
    }

    fn expect(&mut self, size: usize) {
        self.items.reserve(size);
    }

    fn collect(&mut self, list: ListKind, Item { name, text, name_at }: Item<'_>) {
        let Some(kind) = list.kind().filter(|_| list == self.list && !name.is_empty()) else { return };
        let (Some(before), Some(own), Some(after)) =
            (text.get(..=name_at.start), text.get(name_at.start + 1..name_at.end - 1), text.get(name_at.end - 1..))
        else {
            return;
        };
        let fitted = if self.prefix.is_empty() { Cow::Borrowed(name) } else { names::fitted(&self.prefix, kind, name) };
        let own = if let Cow::Owned(shortened) = &fitted { shortened.as_bytes() } else { own };
        for part in [before, self.prefix.as_bytes(), own, after, b","] {
            self.items.extend_from_slice(part);
        }
    }
}

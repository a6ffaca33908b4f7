//! Reads one of a server's lists, through every page.

use std::time::Duration;

use bytes::Bytes;

use super::Failure;
use super::connection::Outgoing;
use super::failure::within;
use super::link::Link;
use crate::protocol::mcp::filter::{Audience, Filter, Labels, ListKind, Simd};
use crate::protocol::mcp::{Object, message};

/// For connecting and the first page together, and for each further page.
pub const PAGE_TIMEOUT: Duration = Duration::from_secs(5);
const LIST_TIMEOUT: Duration = Duration::from_secs(20);
const MAX_PAGES: usize = 1000;
const MAX_LIST_SIZE: usize = 16 << 20;

/// The items go to `collector`, as the filter finds them. After a failure, it may have only some.
pub async fn read(link: &Link, list: ListKind, collector: &mut (impl Audience + Send)) -> Result<(), Failure> {
    let all = tokio::time::timeout(LIST_TIMEOUT, read_pages(link, list, collector)).await;
    all.unwrap_or_else(|_| Err(Failure::other(format_args!("its list takes more than {} s", LIST_TIMEOUT.as_secs()))))
}

async fn read_pages(link: &Link, list: ListKind, collector: &mut (impl Audience + Send)) -> Result<(), Failure> {
    let mut params = Object::default();
    let mut size = 0;
    for _ in 0..MAX_PAGES {
        let without_items = |message: Bytes| {
            size += message.len();
            if size > MAX_LIST_SIZE {
                return Err(Failure::other(format_args!("its list is over the limit of {} MiB", MAX_LIST_SIZE >> 20)));
            }
            collect(&message, collector)
        };
        let page =
            async { link.request(&Outgoing::own(list.method(), &params)).await?.result_with(without_items).await };
        let page = match within(PAGE_TIMEOUT, page).await {
            Err(Failure::Rpc { code, .. }) if params.is_empty() && lacks(link, list, code).await => return Ok(()),
            page => page?,
        };
        let page = Object::parse(&page).unwrap_or_default();
        match page.get("nextCursor").filter(|cursor| !matches!(*cursor, "null" | "\"\"")) {
            None => return Ok(()),
            Some(cursor) if params.get("cursor") == Some(cursor) => break,
            Some(cursor) => params.set("cursor", cursor.to_owned()),
        }
    }
    Err(Failure::other(format_args!("its list does not end within {MAX_PAGES} pages")))
}

/// Whether an error with this code only means that the server has no such list.
async fn lacks(link: &Link, list: ListKind, code: i64) -> bool {
    let capability = list.method().split('/').next().unwrap_or_default();
    code == message::METHOD_NOT_FOUND || link.connection().await.is_ok_and(|connection| !connection.offers(capability))
}

/// Returns what is left of the message.
pub fn collect(message: &[u8], collector: &mut dyn Audience) -> Result<Bytes, Failure> {
    let unreadable = |reason| Failure::other(format_args!("its list cannot be read: {reason}"));
    str::from_utf8(message).map_err(|_| Failure::other("its list is not UTF-8"))?;
    let mut filter = Filter::new(Labels::default(), Simd::best()).map_err(unreadable)?;
    collector.expect(message.len());
    let rest = filter.feed(message, collector).map_err(unreadable)?;
    filter.finish().map_err(unreadable)?;
    Ok(Bytes::copy_from_slice(&rest))
}

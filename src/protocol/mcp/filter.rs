//! The list filter: chunks of a response in, the same chunks less the hidden items out.
//!
//! Each layer wraps the next. [`encoding`] inflates, [`sse`] finds each event's data, [`payload`] tells JSON from
//! plain text, [`message`] drops items, [`scanner`] finds and checks the JSON's structure, and [`simd`] turns
//! bytes into the bitmasks that the scanner works on. [`cache`] spares the scanner the tools that it has seen before.

mod cache;
pub mod encoding;
mod input;
mod list;
mod message;
mod output;
mod payload;
#[cfg(test)]
mod reference;
mod scalar;
mod scanner;
mod simd;
mod sse;
#[cfg(test)]
mod tests;

use encoding::Decoder;
use output::Output;
use payload::Payload;
use sse::EventStream;

use std::borrow::Cow;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use super::{Kind, Rules};

pub use cache::ListCache;
pub use list::{Item, ListKind};
pub use simd::Simd;

/// The most that is held while an item is still arriving. Real tools run to a few kilobytes.
pub const MAX_ITEM_SIZE: usize = 8 << 20;

/// Says what one caller may see.
pub trait Audience {
    /// Whether any name of this kind could be hidden. Other lists pass unread.
    fn restricts(&self, kind: Kind) -> bool;
    fn sees(&mut self, kind: Kind, name: &str) -> bool;
    fn is_offered(&self, capability: &str) -> bool;

    /// Whether tasks have owners. Otherwise their lists pass unread.
    fn has_own_tasks(&self) -> bool {
        false
    }

    fn sees_task(&mut self, _id: &str) -> bool {
        true
    }

    /// A result has this task's id at its top.
    fn got_task(&mut self, _id: &str) {}

    /// Where this server's tools are cached.
    fn cache(&self) -> Option<&Arc<ListCache>> {
        None
    }

    /// Like [`Self::sees`], for a cached tool. `note` starts at zero, and is shared by all that list the tool.
    fn sees_cached(&mut self, name: &str, _note: &AtomicU64) -> bool {
        self.sees(Kind::Tool, name)
    }

    /// Whether tools that pass [`Self::sees`] must also pass [`Self::approves`].
    fn inspects_tools(&self) -> bool {
        false
    }

    fn approves(&mut self, _name: &str, _tool: &[u8]) -> bool {
        true
    }

    /// Whether the items that pass go to [`Self::collect`], and so leave their list empty.
    fn collects(&self) -> bool {
        false
    }

    /// A message of this size is about to be read.
    fn expect(&mut self, _size: usize) {}

    fn collect(&mut self, _list: ListKind, _item: Item<'_>) {}
}

impl Audience for Rules<'_> {
    fn restricts(&self, kind: Kind) -> bool {
        self.govern(kind)
    }

    fn sees(&mut self, kind: Kind, name: &str) -> bool {
        self.decide(kind, name).allowed
    }

    fn is_offered(&self, capability: &str) -> bool {
        self.offer(capability)
    }
}

/// Why a response cannot be passed on.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Unreadable {
    #[error("it is not well-formed JSON")]
    Malformed,
    #[error("it breaks off")]
    CutOff,
    #[error("it is nested more than {} levels deep", scanner::MAX_DEPTH)]
    TooDeep,
    #[error("a result or a list has the wrong shape")]
    WrongShape,
    #[error("an item has two names")]
    TwoNames,
    #[error("an item is larger than {} MiB", MAX_ITEM_SIZE >> 20)]
    ItemTooLarge,
    #[error("its content encoding cannot be decoded")]
    Encoding,
    #[error("one chunk of it inflates to more than {} MiB", encoding::MAX_INFLATED_CHUNK >> 20)]
    Bomb,
}

/// What a response's header says of its body.
#[derive(Debug, Clone, Copy, Default)]
pub struct Labels<'a> {
    pub is_event_stream: bool,
    pub is_error: bool,
    pub content_encoding: &'a [u8],
}

pub struct Filter {
    decoder: Option<Box<Decoder>>,
    body: Body,
}

impl Filter {
    pub fn new(labels: Labels<'_>, simd: Simd) -> Result<Self, Unreadable> {
        let body =
            Body { form: Form::Unknown, is_event_stream: labels.is_event_stream, is_error: labels.is_error, simd };
        Ok(Self { decoder: Decoder::for_encoding(labels.content_encoding)?.map(Box::new), body })
    }

    /// Returns all that may be sent now.
    pub fn feed<'a>(&mut self, chunk: &'a [u8], audience: &mut dyn Audience) -> Result<Cow<'a, [u8]>, Unreadable> {
        let mut out = Output::new(chunk);
        match &mut self.decoder {
            None => self.body.feed(chunk, audience, &mut out)?,
            Some(decoder) => decoder.feed(chunk, |plain| self.body.feed(plain, audience, &mut out))?,
        }
        Ok(out.finish())
    }

    /// Checks that the body may end here. A complete body leaves nothing held, so there is nothing to flush.
    pub fn finish(&mut self) -> Result<(), Unreadable> {
        self.decoder.as_mut().map_or(Ok(()), |decoder| decoder.finish())?;
        match &self.body.form {
            Form::Unknown | Form::ErrorPage => Ok(()),
            Form::Whole(payload) => payload.finish(),
            Form::Events(events) => events.finish(),
        }
    }
}

struct Body {
    form: Form,
    is_event_stream: bool,
    is_error: bool,
    simd: Simd,
}

/// What the body turned out to be. Its first byte counts for more than its label.
enum Form {
    Unknown,
    Whole(Payload),
    Events(EventStream),
    ErrorPage,
}

impl Body {
    fn feed(&mut self, mut chunk: &[u8], audience: &mut dyn Audience, out: &mut Output<'_>) -> Result<(), Unreadable> {
        if let Form::Unknown = self.form {
            self.form = match payload::pass_preamble(&mut chunk, out) {
                None => return Ok(()),
                Some(b'{' | b'[') => Form::Whole(Payload::Unknown),
                Some(_) if self.is_event_stream => Form::Events(EventStream::default()),
                Some(_) if self.is_error => Form::ErrorPage,
                Some(_) => Form::Whole(Payload::Text),
            };
        }
        match &mut self.form {
            Form::Whole(payload) => payload.feed(chunk, self.simd, audience, out),
            Form::Events(events) => events.feed(chunk, self.simd, audience, out),
            Form::Unknown | Form::ErrorPage => {
                out.extend_from_slice(chunk);
                Ok(())
            }
        }
    }
}

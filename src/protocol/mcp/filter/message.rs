//! Follows JSON-RPC messages down to their lists, and copies out everything but the hidden items.

use std::ops::Range;

use super::cache::CacheAccess;
use super::input::Input;
use super::output::Output;
use super::scanner::{Scanner, Token};
use super::{Audience, Item, ListKind, MAX_ITEM_SIZE, Simd, Unreadable};
use crate::protocol::mcp::{Kind, reads_as};

/// An item's own members lie this deep: message, result, list, item.
const ITEM_DEPTH: u32 = 4;
/// Takes the place of a hidden notification in a batch, where it cannot be left out without its comma.
const WITHHELD: &[u8] = br#"{"jsonrpc":"2.0","method":"notifications/withheld"}"#;

fn is_restricted(list: ListKind, audience: &dyn Audience) -> bool {
    list.kind().map_or_else(|| audience.has_own_tasks(), |kind| audience.restricts(kind))
}

/// One message, or a batch of them.
pub struct Messages {
    scanner: Scanner,
    walker: Walker,
    /// The input from `walker.settled` up to the end of the last chunk.
    held: Vec<u8>,
}

impl Messages {
    pub fn new(is_batch: bool) -> Self {
        let walker = Walker { is_batch, ..Walker::default() };
        Self { scanner: Scanner::new(ITEM_DEPTH + u32::from(is_batch)), walker, held: Vec::new() }
    }

    pub fn feed(
        &mut self,
        chunk: &[u8],
        simd: Simd,
        audience: &mut dyn Audience,
        out: &mut Output<'_>,
    ) -> Result<(), Unreadable> {
        let input = Input { held: &self.held, chunk, chunk_start: self.scanner.position() };
        let mut walk = ChunkWalk { walker: &mut self.walker, input, audience, out };
        while let Err(stop) = self.scanner.scan(input.from(self.scanner.position()), simd, |token| walk.step(token)) {
            match stop {
                Stop::Fault(fault) => return Err(fault),
                Stop::Skip => self.scanner.resume_in_list(walk.walker.settled),
            }
        }

        let end = self.scanner.position();
        walk.fill_cache(end);
        walk.settle_all_it_can(self.scanner.unfinished_string(), end);
        let unsettled = end - self.walker.settled;
        if unsettled > MAX_ITEM_SIZE {
            return Err(Unreadable::ItemTooLarge);
        }
        let from_chunk = unsettled.min(chunk.len());
        self.held.drain(..self.held.len() - (unsettled - from_chunk));
        self.held.extend_from_slice(&chunk[chunk.len() - from_chunk..]);
        Ok(())
    }

    pub fn line_break(&mut self) -> Result<(), Unreadable> {
        self.scanner.line_break()
    }

    pub fn is_complete(&self) -> bool {
        self.scanner.is_complete()
    }
}

/// Why the scan of a chunk ends early.
enum Stop {
    Fault(Unreadable),
    /// Cached tools have been dealt with, up to the settled position.
    Skip,
}

impl From<Unreadable> for Stop {
    fn from(fault: Unreadable) -> Self {
        Self::Fault(fault)
    }
}

#[derive(Default)]
struct Walker {
    is_batch: bool,
    container: Container,
    /// How many containers of no interest are open inside `container`.
    skipping: u32,
    /// What the last key announced.
    member: Member,
    /// Input before this position has been copied or dropped.
    settled: usize,
    entry: Entry,
    /// The start of the entry has been sent.
    is_entry_begun: bool,
    message: Notification,
    /// The next entry that is kept needs a comma before it.
    kept_an_entry: bool,
    /// The name of the item that is being read, if it is inspected, collected or cached, and its place in the entry.
    item_name: Option<String>,
    name_at: Range<usize>,
    /// Set within a list of tools.
    cache: Option<CacheAccess>,
    /// How many entries of that list have ended, and where the last one did.
    entries: usize,
    entry_start: usize,
}

#[derive(Default, Clone, Copy, PartialEq)]
enum Container {
    #[default]
    Outside,
    Batch,
    Message,
    Params,
    Result,
    Task,
    Capabilities,
    List(ListKind),
    Item(ListKind),
}

/// Whether the message tells of a change to a hidden resource. It is held until that is known.
#[derive(Default, Clone, Copy, PartialEq)]
enum Notification {
    #[default]
    Passes,
    Undecided,
    Hidden,
}

#[derive(Default, Clone, Copy, PartialEq)]
enum Member {
    #[default]
    Other,
    Method,
    Params,
    Result,
    Task,
    TaskId,
    CacheScope,
    Capabilities,
    List(ListKind),
    Name,
}

/// What is known of the item or capability that lies between two commas.
#[derive(Default, Clone, Copy, PartialEq)]
enum Entry {
    #[default]
    Nameless,
    Shown,
    Hidden,
}

/// The walk over one chunk.
struct ChunkWalk<'a, 'chunk> {
    walker: &'a mut Walker,
    input: Input<'a>,
    audience: &'a mut dyn Audience,
    out: &'a mut Output<'chunk>,
}

impl ChunkWalk<'_, '_> {
    #[inline(always)]
    fn step(&mut self, token: Token) -> Result<(), Stop> {
        match token {
            Token::Open { .. } if self.walker.skipping > 0 => self.walker.skipping += 1,
            Token::Close { .. } if self.walker.skipping > 0 => self.walker.skipping -= 1,
            _ if self.walker.skipping > 0 => {}
            Token::Open { at, is_object } => {
                self.open(at, is_object)?;
                self.look_up()?;
            }
            Token::Close { at } => self.close(at),
            Token::Comma { at } => {
                self.comma(at)?;
                self.look_up()?;
            }
            Token::Key(quoted) => self.key(quoted)?,
            Token::Text(quoted) => self.text(quoted)?,
        }
        Ok(())
    }

    /// At the start of an entry, deals with as many cached tools as come next.
    #[inline(always)]
    fn look_up(&mut self) -> Result<(), Stop> {
        let is_at_entry = self.walker.container == Container::List(ListKind::Tools) && self.walker.skipping == 0;
        if is_at_entry && self.replay() { Err(Stop::Skip) } else { Ok(()) }
    }

    fn replay(&mut self) -> bool {
        let Some(CacheAccess::Reading { cache, list }) = &self.walker.cache else { return false };
        let start = self.walker.settled;
        let inspects = self.audience.inspects_tools();
        let collects = self.audience.collects();
        while let Some(tool) = list.look_up(self.walker.entries, self.input.from(self.walker.settled), cache) {
            let item = &tool.bytes[..tool.bytes.len() - 1];
            let name = tool.name.as_deref();
            let is_seen = name.is_none_or(|name| self.audience.sees_cached(name, &tool.note));
            let is_kept = is_seen && (!inspects || self.audience.approves(name.unwrap_or_default(), item.trim_ascii()));
            if is_kept && collects {
                if let Some(name) = name {
                    self.audience.collect(ListKind::Tools, Item { name, text: item, name_at: tool.name_at.clone() });
                }
            } else if is_kept {
                if std::mem::replace(&mut self.walker.kept_an_entry, true) {
                    self.out.push(b',');
                }
                self.out.extend_from_slice(item);
            }
            self.walker.settled += tool.bytes.len();
            self.walker.entry_start = self.walker.settled;
            self.walker.entries += 1;
        }
        self.walker.settled > start
    }

    /// Shows the cache the entry's bytes in this chunk, up to `end`.
    fn fill_cache(&mut self, end: usize) {
        if let Some(access) = self.walker.cache.as_mut().filter(|access| access.is_filling()) {
            access.read(self.input.parts(self.walker.entry_start.max(self.input.chunk_start)..end).1);
        }
    }

    fn open(&mut self, at: usize, is_object: bool) -> Result<(), Unreadable> {
        self.walker.container = match (self.walker.container, self.walker.member, is_object) {
            (Container::Outside, _, false) => Container::Batch,
            (Container::Outside | Container::Batch, _, true) => self.begin_message(at),
            (Container::Message, Member::Params, true) if self.walker.message != Notification::Passes => {
                Container::Params
            }
            (Container::Message, Member::Result, true) => Container::Result,
            (Container::Result, Member::Task, true) => Container::Task,
            (Container::Result, Member::List(list), false) => self.begin_entries(at, Container::List(list)),
            (Container::Result, Member::Capabilities, true) => self.begin_entries(at, Container::Capabilities),
            (Container::List(list), _, true) => Container::Item(list),
            // One stray or missing bracket leads here, and would let the items pass unread.
            (Container::Batch, ..)
            | (Container::Message, Member::Result, _)
            | (Container::Result, Member::List(_), _) => {
                return Err(Unreadable::WrongShape);
            }
            (container, ..) => {
                self.walker.skipping = 1;
                container
            }
        };
        Ok(())
    }

    fn close(&mut self, at: usize) {
        self.walker.container = match self.walker.container {
            Container::Item(list) => Container::List(list),
            Container::List(_) | Container::Capabilities => {
                self.end_entry(at);
                if let Some(access) = self.walker.cache.take() {
                    access.finish();
                }
                Container::Result
            }
            Container::Task => Container::Result,
            Container::Result | Container::Params => Container::Message,
            Container::Message => self.end_message(at),
            Container::Batch | Container::Outside => Container::Outside,
        };
    }

    fn begin_message(&mut self, bracket: usize) -> Container {
        if self.audience.restricts(Kind::Resource) {
            self.copy_until(bracket);
            self.walker.message = Notification::Undecided;
        }
        Container::Message
    }

    fn end_message(&mut self, bracket: usize) -> Container {
        if std::mem::take(&mut self.walker.message) == Notification::Hidden {
            self.walker.settled = bracket + 1;
            if self.walker.is_batch {
                self.out.extend_from_slice(WITHHELD);
            }
        }
        if self.walker.is_batch { Container::Batch } else { Container::Outside }
    }

    /// The message is an answer, or of another method.
    fn release_message(&mut self) -> Result<(), Unreadable> {
        match std::mem::take(&mut self.walker.message) {
            Notification::Hidden => Err(Unreadable::WrongShape),
            Notification::Passes | Notification::Undecided => Ok(()),
        }
    }

    fn comma(&mut self, at: usize) -> Result<(), Unreadable> {
        match self.walker.container {
            Container::List(_) | Container::Capabilities => {
                self.fill_cache(at + 1);
                if let Some(access) = &mut self.walker.cache {
                    access.accept(self.walker.entries, self.walker.item_name.as_deref(), self.walker.name_at.clone());
                }
                self.end_entry(at);
                self.walker.settled = at + 1;
                self.walker.entry_start = at + 1;
                self.walker.entries += 1;
            }
            Container::Outside => return Err(Unreadable::Malformed),
            _ => {}
        }
        Ok(())
    }

    fn key(&mut self, quoted: Range<usize>) -> Result<(), Unreadable> {
        // Of an item's members only the name counts, and most others are told from it by their first letter.
        if let Container::Item(list) = self.walker.container
            && let Some(first) = self.input.byte(quoted.start + 1).filter(u8::is_ascii_alphabetic)
            && list.name_member().bytes().next() != Some(first.to_ascii_lowercase())
        {
            self.walker.member = Member::Other;
            return Ok(());
        }
        let key = self.input.string(quoted)?;
        self.walker.member = match self.walker.container {
            Container::Item(list) if reads_as(&key, list.name_member()) => {
                if std::mem::replace(&mut self.walker.entry, Entry::Shown) != Entry::Nameless {
                    return Err(Unreadable::TwoNames);
                }
                Member::Name
            }
            Container::Message if reads_as(&key, "result") => {
                self.release_message()?;
                Member::Result
            }
            Container::Message if self.walker.message == Notification::Passes => Member::Other,
            Container::Message if reads_as(&key, "method") => Member::Method,
            Container::Message if reads_as(&key, "params") => Member::Params,
            Container::Params if reads_as(&key, "uri") => Member::Name,
            Container::Result if key == "task" => Member::Task,
            Container::Result | Container::Task if key == "taskId" => Member::TaskId,
            Container::Result if reads_as(&key, "cacheScope") => Member::CacheScope,
            Container::Result if reads_as(&key, "capabilities") => Member::Capabilities,
            Container::Result => ListKind::ALL
                .into_iter()
                .find(|list| reads_as(&key, list.member()) && is_restricted(*list, self.audience))
                .map_or(Member::Other, Member::List),
            Container::Capabilities if !self.audience.is_offered(&key) => {
                self.walker.entry = Entry::Hidden;
                Member::Other
            }
            _ => Member::Other,
        };
        Ok(())
    }

    fn text(&mut self, quoted: Range<usize>) -> Result<(), Unreadable> {
        match (self.walker.container, self.walker.member) {
            (Container::Item(list), Member::Name) => {
                let name = self.input.string(quoted.clone())?;
                let is_seen = match list.kind() {
                    Some(kind) => self.audience.sees(kind, &name),
                    None => self.audience.sees_task(&name),
                };
                let is_cached = self.walker.cache.as_ref().is_some_and(CacheAccess::is_filling);
                if is_cached || self.audience.inspects_tools() || self.audience.collects() {
                    self.walker.name_at = quoted.start - self.walker.entry_start..quoted.end - self.walker.entry_start;
                    self.walker.item_name = Some(name.into_owned());
                }
                self.walker.entry = if is_seen { Entry::Shown } else { Entry::Hidden };
            }
            (Container::Message, Member::Method)
                if self.walker.message == Notification::Undecided
                    && !is_about_a_resource(&self.input.string(quoted.clone())?) =>
            {
                self.release_message()?
            }
            (Container::Params, Member::Name)
                if !self.audience.sees(Kind::Resource, &self.input.string(quoted.clone())?) =>
            {
                self.walker.message = Notification::Hidden;
            }
            (Container::Result | Container::Task, Member::TaskId) => {
                self.audience.got_task(&self.input.string(quoted)?)
            }
            // What one key may see must not be served to another from a shared cache.
            (Container::Result, Member::CacheScope) => {
                self.copy_until(quoted.start);
                self.out.extend_from_slice(b"\"private\"");
                self.walker.settled = quoted.end;
            }
            _ => {}
        }
        Ok(())
    }

    fn begin_entries(&mut self, bracket: usize, container: Container) -> Container {
        self.copy_until(bracket + 1);
        self.walker.kept_an_entry = false;
        self.walker.entries = 0;
        self.walker.entry_start = bracket + 1;
        self.walker.cache = self
            .audience
            .cache()
            .filter(|_| container == Container::List(ListKind::Tools))
            .and_then(|cache| cache.access());
        container
    }

    fn end_entry(&mut self, end: usize) {
        if std::mem::take(&mut self.walker.entry) != Entry::Hidden && self.is_approved(end) {
            match self.walker.container {
                Container::List(list) if self.audience.collects() => self.hand_over(list, end),
                _ => self.send_entry_until(end),
            }
        }
        self.walker.is_entry_begun = false;
        self.walker.item_name = None;
        self.walker.settled = end;
    }

    fn hand_over(&mut self, list: ListKind, end: usize) {
        let Some(name) = &self.walker.item_name else { return };
        let text = self.input.joined(self.walker.settled..end);
        self.audience.collect(list, Item { name, text: &text, name_at: self.walker.name_at.clone() });
    }

    fn send_entry_until(&mut self, end: usize) {
        if !std::mem::replace(&mut self.walker.is_entry_begun, true)
            && std::mem::replace(&mut self.walker.kept_an_entry, true)
        {
            self.out.push(b',');
        }
        self.copy_until(end);
    }

    fn is_approved(&mut self, end: usize) -> bool {
        if self.walker.container != Container::List(ListKind::Tools) || !self.audience.inspects_tools() {
            return true;
        }
        let tool = self.input.joined(self.walker.settled..end);
        self.audience.approves(self.walker.item_name.as_deref().unwrap_or_default(), tool.trim_ascii())
    }

    /// At a chunk's end, leaves unsettled only an entry that may yet be hidden, or a string that must be read whole.
    fn settle_all_it_can(&mut self, unfinished: Option<(usize, bool)>, end: usize) {
        let Walker { container, member, skipping, entry, message, .. } = *self.walker;
        let is_wanted = matches!(
            (container, member),
            (Container::Result | Container::Task, Member::CacheScope | Member::TaskId)
                | (Container::Item(_), Member::Name)
        );
        let will_be_read = |is_key| skipping == 0 && (is_key || is_wanted);
        let free_until = unfinished.filter(|(_, is_key)| will_be_read(*is_key)).map_or(end, |(start, _)| start);
        match container {
            _ if message != Notification::Passes => {}
            Container::Outside | Container::Batch | Container::Message | Container::Result | Container::Task => {
                self.copy_until(free_until)
            }
            // A file may be of any size, so it goes as it comes once its URI is known.
            Container::Item(ListKind::Contents)
                if entry == Entry::Shown && member != Member::Name && !self.audience.collects() =>
            {
                self.send_entry_until(free_until)
            }
            _ if entry == Entry::Hidden => self.walker.settled = free_until,
            _ => {}
        }
    }

    fn copy_until(&mut self, end: usize) {
        let (held, fresh) = self.input.parts(self.walker.settled..end);
        self.out.extend_from_slice(held);
        self.out.extend_from_slice(fresh);
        self.walker.settled = end;
    }
}

fn is_about_a_resource(method: &str) -> bool {
    method.to_ascii_lowercase().starts_with("notifications/resources/")
}

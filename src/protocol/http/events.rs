//! Server-sent events, read whole one by one.

use std::collections::VecDeque;

use bytes::Bytes;

#[derive(Debug, PartialEq)]
pub struct Event {
    pub name: String,
    pub data: Bytes,
}

#[derive(Default)]
pub struct EventReader {
    /// The line that is still arriving.
    line: Vec<u8>,
    is_after_carriage_return: bool,
    name: String,
    data: Vec<u8>,
    ready: VecDeque<Event>,
    pub last_id: Option<Vec<u8>>,
}

impl EventReader {
    pub fn feed(&mut self, mut chunk: &[u8]) {
        while let [first, rest @ ..] = chunk {
            if std::mem::take(&mut self.is_after_carriage_return) && *first == b'\n' {
                chunk = rest;
                continue;
            }
            let Some(end) = memchr::memchr2(b'\r', b'\n', chunk) else { return self.line.extend_from_slice(chunk) };
            if self.line.is_empty() {
                self.take_line(&chunk[..end]);
            } else {
                let mut line = std::mem::take(&mut self.line);
                line.extend_from_slice(&chunk[..end]);
                self.take_line(&line);
            }
            self.is_after_carriage_return = chunk[end] == b'\r';
            chunk = &chunk[end + 1..];
        }
    }

    /// Events without data are left out.
    pub fn pop(&mut self) -> Option<Event> {
        self.ready.pop_front()
    }

    /// The bytes of the event that is still arriving.
    pub fn held(&self) -> usize {
        self.line.len() + self.data.len()
    }

    fn take_line(&mut self, line: &[u8]) {
        let line = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line);
        let (field, value) = line.split_at(memchr::memchr(b':', line).unwrap_or(line.len()));
        let value = value.strip_prefix(b": ").or(value.strip_prefix(b":")).unwrap_or(value);
        match field {
            _ if line.is_empty() => self.dispatch(),
            b"event" => self.name = String::from_utf8_lossy(value).into_owned(),
            b"id" => self.last_id = Some(value.to_vec()),
            b"data" => {
                self.data.reserve(value.len() + 1);
                self.data.extend_from_slice(value);
                self.data.push(b'\n');
            }
            _ => {}
        }
    }

    fn dispatch(&mut self) {
        let name = std::mem::take(&mut self.name);
        let mut data = std::mem::take(&mut self.data);
        data.pop();
        if !data.is_empty() {
            self.ready.push_back(Event { name, data: data.into() });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn events_come_out_whole_however_they_are_cut() {
        let mut random = fastrand::Rng::with_seed(3);
        for _ in 0..500 {
            let ending = random.choice(["\n", "\r", "\r\n"]).unwrap();
            let line =
                |random: &mut fastrand::Rng| (0..random.usize(1..9)).map(|_| random.alphanumeric()).collect::<String>();
            let sent: Vec<Vec<String>> =
                (0..4).map(|_| (0..random.usize(1..3)).map(|_| line(&mut random)).collect()).collect();
            let event = |lines: &Vec<String>| format!(": hi\nid: 7\ndata: {}\n\ndata:\n\n", lines.join("\ndata:"));
            let stream = sent.iter().map(event).collect::<String>().replace('\n', ending);
            let mut reader = EventReader::default();
            stream.as_bytes().chunks(random.usize(1..20)).for_each(|chunk| reader.feed(chunk));
            let read: Vec<_> = std::iter::from_fn(|| reader.pop()).map(|event| event.data).collect();
            assert_eq!(read, sent.iter().map(|lines| lines.join("\n")).collect::<Vec<_>>());
        }
    }
}

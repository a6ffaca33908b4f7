//! Server-sent events, read as a client reads them.

/// Each event's data, also that of a last event which has not ended.
pub fn data_of(mut stream: &[u8]) -> Vec<Vec<u8>> {
    let mut events = Vec::new();
    let mut data = Vec::new();
    while !stream.is_empty() {
        let line = next_line(&mut stream);
        if line.is_empty() {
            events.push(std::mem::take(&mut data));
        } else if let Some(text) = line.strip_prefix(b"data:") {
            data.extend(text);
            data.push(b'\n');
        }
    }
    events.push(data);
    events.retain(|data| !data.trim_ascii().is_empty());
    events
}

fn next_line<'a>(stream: &mut &'a [u8]) -> &'a [u8] {
    let length = memchr::memchr2(b'\r', b'\n', stream).unwrap_or(stream.len());
    let (line, rest) = stream.split_at(length);
    *stream = rest.strip_prefix(b"\r\n").or(rest.get(1..)).unwrap_or_default();
    line
}

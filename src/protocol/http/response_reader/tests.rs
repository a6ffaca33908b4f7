use fastrand::Rng;

use super::*;

#[derive(Debug, Default, PartialEq)]
struct Read {
    statuses: Vec<u16>,
    body: Vec<u8>,
    is_reusable: bool,
}

/// Feeds `wire` in pieces, and closes the connection if the response has not ended by then.
fn read(asked: &Method, wire: &[u8], mut piece_size: impl FnMut() -> usize) -> Result<Read, InvalidResponse> {
    let mut reader = ResponseReader::new(asked);
    let mut read = Read::default();
    let mut rest = Bytes::copy_from_slice(wire);
    while !rest.is_empty() {
        reader.feed(rest.split_to(piece_size().min(rest.len())));
        while let Some(head) = reader.header()? {
            read.statuses.push(head.status.as_u16());
        }
        read.body.extend(reader.body()?);
    }
    if !reader.is_done() {
        reader.close()?;
    }
    Ok(Read { is_reusable: reader.leaves_connection_usable(), ..read })
}

fn whole(wire: &str) -> Result<Read, InvalidResponse> {
    read(&Method::GET, wire.as_bytes(), || usize::MAX)
}

/// A response, with what it should read as.
fn generate(random: &mut Rng) -> (Vec<u8>, Read) {
    let body: Vec<u8> = (0..random.usize(..300)).map(|_| random.choice(*b"0a\r\n:").unwrap()).collect();
    let mut expected = Read { statuses: vec![103; random.usize(..3)], body: body.clone(), is_reusable: true };
    let mut wire = b"HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\n".repeat(expected.statuses.len());
    expected.statuses.push(200);
    wire.extend(b"HTTP/1.1 200 OK\r\nX-Empty:\r\n");
    match random.u8(..3) {
        0 => wire.extend([format!("content-length: {}\r\n\r\n", body.len()).as_bytes(), &body].concat()),
        1 => {
            wire.extend([b"\r\n", &body[..]].concat());
            expected.is_reusable = false;
        }
        _ => {
            wire.extend(b"Transfer-Encoding: Chunked\r\n\r\n");
            for chunk in body.chunks(random.usize(1..80)) {
                let extension = random.choice(["", ";a=b"]).unwrap();
                wire.extend([format!("{:x}{extension}\r\n", chunk.len()).as_bytes(), chunk, b"\r\n"].concat());
            }
            wire.extend(random.choice(["0\r\n\r\n", "00\r\nA: b\r\nC: d\r\n\r\n"]).unwrap().as_bytes());
        }
    }
    (wire, expected)
}

#[test]
fn any_framing_reads_the_same_however_it_is_cut_up() {
    for seed in 0..1000 {
        let mut random = Rng::with_seed(seed);
        let (wire, expected) = generate(&mut random);
        let most = random.choice([1, 7, 1000]).unwrap();
        assert_eq!(read(&Method::GET, &wire, || random.usize(1..=most)), Ok(expected), "seed {seed}");
    }
}

#[test]
fn a_response_that_breaks_off_is_never_taken_for_whole_and_damage_never_panics() {
    for seed in 0..2000 {
        let mut random = Rng::with_seed(seed);
        let (mut wire, expected) = generate(&mut random);
        let at = random.usize(..wire.len());
        if expected.is_reusable {
            assert_eq!(read(&Method::GET, &wire[..at], || 9), Err(InvalidResponse::CutOff), "seed {seed}");
        }
        wire[at] = random.u8(..);
        let [in_pieces, at_once] = [3, usize::MAX].map(|size| read(&Method::GET, &wire, || size));
        assert_eq!(in_pieces, at_once, "seed {seed}");
    }
}

#[test]
fn a_length_with_two_readings_is_refused() {
    for length in ["1\r\nContent-Length: 2", "1, 2", "+1", "", "0x1", "99999999999999999999"] {
        let wire = format!("HTTP/1.1 200 OK\r\nContent-Length: {length}\r\n\r\nab");
        assert_eq!(whole(&wire), Err(InvalidResponse::Length), "{length}");
    }
    assert_eq!(whole("HTTP/1.1 200 OK\r\nContent-Length: 2, 2\r\n\r\nab").unwrap().body, b"ab");
    let both = "HTTP/1.1 200 OK\r\nContent-Length: 9\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\n0\r\n\r\n";
    assert_eq!(whole(both).unwrap().body, b"a");
    for chunks in ["\r\n\r\n", "1\r\nab\r\n0\r\n\r\n", "g\r\n", "fffffffffffffffff\r\n"] {
        let wire = format!("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n{chunks}");
        assert_eq!(whole(&wire), Err(InvalidResponse::Chunk), "{chunks:?}");
    }
}

#[test]
fn a_connection_is_used_again_only_if_both_sides_know_where_the_response_ended() {
    for (wire, is_reusable) in [
        ("HTTP/1.1 204 No Content\r\n\r\n", true),
        ("HTTP/1.1 304 Not Modified\r\nContent-Length: 5\r\n\r\n", true),
        ("HTTP/1.0 200 OK\r\nConnection: Keep-Alive\r\nContent-Length: 0\r\n\r\n", true),
        ("HTTP/1.0 200 OK\r\nContent-Length: 0\r\n\r\n", false),
        ("HTTP/1.1 200 OK\r\nConnection: a, close\r\nContent-Length: 0\r\n\r\n", false),
        ("HTTP/1.1 200 OK\r\nContent-Length: 1\r\n\r\nab", false),
        ("HTTP/1.1 101 Switching Protocols\r\n\r\n", false),
    ] {
        assert_eq!(whole(wire).unwrap().is_reusable, is_reusable, "{wire}");
    }
    assert!(read(&Method::HEAD, b"HTTP/1.1 200 OK\r\nContent-Length: 5\r\n\r\n", || 9).unwrap().is_reusable);
}

#[test]
fn a_header_without_end_is_refused() {
    let wire = format!("HTTP/1.1 200 OK\r\nA: {}", "b".repeat(2 << 20));
    assert_eq!(read(&Method::GET, wire.as_bytes(), || 256 << 10), Err(InvalidResponse::HeaderTooLarge));
}

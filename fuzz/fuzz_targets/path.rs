//! Normalising a path twice changes nothing, and no reading of it has a dot segment.

#![no_main]

use percent_encoding::percent_decode_str;
use sluice_fuzz::protocol::http::path::RequestPath;

libfuzzer_sys::fuzz_target!(|raw: &str| {
    // The HTTP parser lets none through.
    if raw.contains(|c: char| c.is_ascii_control()) {
        return;
    }
    for keeps_empty_segments in [false, true] {
        let Ok(path) = RequestPath::normalise(raw, keeps_empty_segments) else { continue };
        assert_eq!(RequestPath::normalise(path.encoded(), keeps_empty_segments).as_ref(), Ok(&path));
        assert!(keeps_empty_segments || !path.encoded().contains("//"));
        check(&path);

        let first_segment = path.encoded().split('/').nth(1).unwrap();
        let prefix = format!("/{first_segment}");
        check(&path.below(&prefix));
    }
});

fn check(path: &RequestPath) {
    let decoded = percent_decode_str(path.encoded()).decode_utf8_lossy();
    for reading in path.every_reading().chain([path.encoded(), &decoded]) {
        assert!(reading.starts_with('/') && !reading.contains('\0'), "{reading}");
        assert!(!reading.split(['/', '\\']).any(|segment| matches!(segment, "." | "..")), "{reading}");
    }
    assert!(segments(path.decoded()).eq(segments(&decoded)));
}

fn segments(path: &str) -> impl Iterator<Item = &str> {
    path.split('/').filter(|segment| !segment.is_empty())
}

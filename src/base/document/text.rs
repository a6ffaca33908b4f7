//! The text of a JSON document, in whichever way it was saved or written.

use std::borrow::Cow;

use super::Invalid;

/// UTF-8 without a byte-order mark, from UTF-8 or UTF-16 with or without one.
pub fn to_utf8(bytes: &[u8]) -> Result<Cow<'_, [u8]>, Invalid> {
    match bytes {
        [0xEF, 0xBB, 0xBF, text @ ..] => Ok(text.into()),
        [0xFF, 0xFE, text @ ..] | text @ [1..=0x7F, 0, ..] => from_utf16(text, u16::from_le_bytes),
        [0xFE, 0xFF, text @ ..] | text @ [0, 1..=0x7F, ..] => from_utf16(text, u16::from_be_bytes),
        text => Ok(text.into()),
    }
}

fn from_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<Cow<'static, [u8]>, Invalid> {
    let (pairs, odd_byte) = bytes.as_chunks();
    match char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<String, _>>() {
        Ok(text) if odd_byte.is_empty() => Ok(text.into_bytes().into()),
        _ => Err("the text starts as UTF-16 but is not valid UTF-16".into()),
    }
}

/// Puts U+FFFD for each escaped half of a surrogate pair that stands alone, as Go does.
///
/// That is valid JSON, which JavaScript writes for text that was cut in the middle of an emoji. No Rust string holds it.
pub fn without_lone_surrogates(json: &[u8]) -> Cow<'_, [u8]> {
    let unit_at = |at: usize| {
        let digits = json.get(at..at + 6)?.strip_prefix(b"\\u")?;
        u16::from_str_radix(str::from_utf8(digits).ok()?, 16).ok()
    };
    let mut mended = Cow::Borrowed(json);
    let mut from = 0;
    while let Some(offset) = json.get(from..).and_then(|rest| memchr::memchr(b'\\', rest)) {
        let at = from + offset;
        from = match unit_at(at) {
            Some(0xD800..=0xDBFF) if matches!(unit_at(at + 6), Some(0xDC00..=0xDFFF)) => at + 12,
            Some(0xD800..=0xDFFF) => {
                mended.to_mut()[at..at + 6].copy_from_slice(br"\ufffd");
                at + 6
            }
            _ => at + 2,
        };
    }
    mended
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_half_that_stands_alone_is_replaced() {
        let mended = without_lone_surrogates(br#""\ud83d\ude00 \ud83d\u0041 \ude00 \\ud83d \ud83d""#);
        assert_eq!(serde_json::from_slice::<String>(&mended).unwrap(), "😀 \u{fffd}A \u{fffd} \\ud83d \u{fffd}");
    }
}

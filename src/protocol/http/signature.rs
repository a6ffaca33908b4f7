//! The parameters of an HTTP signature, as in the Cavage draft, and the text that it signs.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use percent_encoding::percent_decode_str;

const MAX_COVERED: usize = 64;

#[derive(Debug, PartialEq, Eq)]
pub struct Signature<'a> {
    pub key_id: &'a str,
    pub algorithm: &'a str,
    /// The headers' names, in lower case. None is repeated, so the signed text is no longer than the request.
    pub covered: Vec<String>,
    pub bytes: Vec<u8>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum InvalidSignature {
    #[error("Authorization field missing, malformed or invalid")]
    Malformed,
    #[error("A signature covers at most {MAX_COVERED} headers, each of them once")]
    TooManyHeaders,
}

impl<'a> Signature<'a> {
    pub fn parse(credential: &'a str) -> Result<Self, InvalidSignature> {
        let parameters = match credential.split_once(' ') {
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("Signature") => rest,
            _ => credential,
        };
        let parameter = |name: &str| {
            let mut pairs = parameters.split(',').filter_map(|pair| pair.split_once('='));
            let (_, value) = pairs.find(|(found, _)| found.trim().eq_ignore_ascii_case(name))?;
            Some(value.trim().trim_matches('"'))
        };
        let mut covered = Vec::new();
        for name in parameter("headers").unwrap_or("date").split_whitespace().map(str::to_ascii_lowercase) {
            if covered.len() == MAX_COVERED || covered.contains(&name) {
                return Err(InvalidSignature::TooManyHeaders);
            }
            covered.push(name);
        }
        let encoded: Vec<u8> = percent_decode_str(parameter("signature").unwrap_or_default()).collect();
        match BASE64_STANDARD.decode(encoded) {
            Ok(bytes) if !bytes.is_empty() && !covered.is_empty() => Ok(Self {
                key_id: parameter("keyId").unwrap_or_default(),
                algorithm: parameter("algorithm").unwrap_or_default(),
                covered,
                bytes,
            }),
            _ => Err(InvalidSignature::Malformed),
        }
    }

    /// `None` when a covered header is missing.
    pub fn signed_text(&self, method: &str, target: &str, header: impl Fn(&str) -> Option<String>) -> Option<String> {
        let line = |name: &String| match name.as_str() {
            "(request-target)" => Some(format!("{name}: {} {target}", method.to_ascii_lowercase())),
            _ => Some(format!("{name}: {}", header(name)?)),
        };
        let lines: Option<Vec<_>> = self.covered.iter().map(line).collect();
        Some(lines?.join("\n"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_of_headers_cannot_multiply_the_request() {
        let parse = |names: &str| {
            Signature::parse(&format!(r#"headers="{names}",signature="AAAA""#)).map(|parsed| parsed.covered)
        };
        assert_eq!(parse("(request-target) Date"), Ok(vec!["(request-target)".into(), "date".into()]));
        assert_eq!(parse("x X"), Err(InvalidSignature::TooManyHeaders));
        assert_eq!(
            parse(&(0..65).map(|n| format!("h{n} ")).collect::<String>()),
            Err(InvalidSignature::TooManyHeaders)
        );
        assert_eq!(parse(""), Err(InvalidSignature::Malformed));
    }
}

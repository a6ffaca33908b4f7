//! JSON, XML, base 64, base 32 and digests.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use data_encoding::BASE32;
use ring::digest;

use super::{Arguments, Family, Outcome};
use crate::base::document::from_json;
use crate::plugin::template::value::Value;
use crate::plugin::xml;

pub const FUNCTIONS: Family = &[
    ("toJson mustToJson jsonMarshal", |a| Ok(safe_in_html(a.any(0).to_json().to_string()))),
    ("toPrettyJson mustToPrettyJson", |a| Ok(safe_in_html(format!("{:#}", a.any(0).to_json())))),
    ("toRawJson mustToRawJson", |a| Ok(a.any(0).to_json().to_string().into())),
    ("fromJson", |a| Ok(from_json(a.text(0)).unwrap_or_default().into())),
    ("mustFromJson", |a| Ok(from_json(a.text(0)).map_err(|error| error.to_string())?.into())),
    ("xmlMarshal", |a| Ok(to_xml(a.any(0))?.into())),
    ("b64enc", |a| Ok(BASE64_STANDARD.encode(a.text(0)).into())),
    ("b64dec", |a| decoded(BASE64_STANDARD.decode(a.text(0).replace(['\r', '\n'], "")).ok())),
    ("b32enc", |a| Ok(BASE32.encode(a.text(0).as_bytes()).into())),
    ("b32dec", |a| decoded(BASE32.decode(a.text(0).as_bytes()).ok())),
    ("sha1sum", |a| sum(a, &digest::SHA1_FOR_LEGACY_USE_ONLY)),
    ("sha256sum", |a| sum(a, &digest::SHA256)),
    ("sha512sum", |a| sum(a, &digest::SHA512)),
    ("adler32sum", |a| Ok(adler2::adler32_slice(a.text(0).as_bytes()).to_string().into())),
];

/// These occur only within strings, where Go escapes them.
fn safe_in_html(json: String) -> Value {
    let escape = |json: String, c: char| json.replace(c, &format!("\\u{:04x}", u32::from(c)));
    "<>&\u{2028}\u{2029}".chars().fold(json, escape).into()
}

/// Go names the element after the type, where there is no member to name it.
fn to_xml(value: &Value) -> Result<String, String> {
    match value {
        Value::Nil => Ok(String::new()),
        Value::Dict(_) => xml::from_json(&value.to_json()),
        Value::List(items) => Ok(items.iter().map(to_xml).collect::<Result<Vec<_>, _>>()?.join("\n")),
        Value::Time(_) | Value::Version(_) => Err(format!("cannot write a {} as XML", value.type_name())),
        _ => Ok(format!("<{0}>{1}</{0}>", value.kind(), gotmpl::html_escape(&value.to_string()))),
    }
}

fn decoded(bytes: Option<Vec<u8>>) -> Outcome {
    Ok(String::from_utf8_lossy(&bytes.ok_or("the text is not in this encoding")?).as_ref().into())
}

fn sum(a: Arguments, algorithm: &'static digest::Algorithm) -> Outcome {
    Ok(hex::encode(digest::digest(algorithm, a.text(0).as_bytes())).into())
}

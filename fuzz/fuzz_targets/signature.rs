//! A signature's parameters survive being written out again, and it signs each covered header once.

#![no_main]

use std::collections::HashSet;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use sluice_fuzz::protocol::http::signature::Signature;

libfuzzer_sys::fuzz_target!(|credential: &str| {
    let Ok(signature) = Signature::parse(credential) else { return };
    let Signature { key_id, algorithm, covered, bytes } = &signature;
    let distinct: HashSet<_> = covered.iter().map(|name| name.to_ascii_lowercase()).collect();
    assert_eq!(distinct.len(), covered.len());
    assert!((1..=64).contains(&covered.len()) && !bytes.is_empty());

    let text = signature.signed_text("GET", "/", |_| Some("value".into())).unwrap();
    let names: Vec<_> = text.split('\n').map(|line| line.split_once(": ").unwrap().0).collect();
    assert_eq!(names, *covered);
    let needs_no_header = *covered == ["(request-target)"];
    assert_eq!(signature.signed_text("GET", "/", |_| None).is_some(), needs_no_header);

    // The spaces keep a stray quote in a name from joining those around the list.
    let headers = format!(" {} ", covered.join(" "));
    let encoded = BASE64_STANDARD.encode(bytes);
    let written =
        format!(r#"Signature signature="{encoded}", headers="{headers}",algorithm="{algorithm}",keyId="{key_id}""#);
    assert_eq!(Signature::parse(&written).as_ref(), Ok(&signature));
});

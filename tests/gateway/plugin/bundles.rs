//! Bundles: fetched, verified, kept, and never trusted further than that.

use std::io::{Cursor, Write};

use md5::{Digest, Md5};

use crate::support::*;

const STAMP: &str = "var stamp = new TykJS.TykMiddleware.NewMiddleware({});
    stamp.NewProcessRequest(function (r) { r.SetHeaders['X-Stamp'] = '1'; return stamp.ReturnData(r, {}); });";

fn bundle(script: &str, changes: Value) -> Vec<u8> {
    let manifest = json!({
        "file_list": ["stamp.js"], "checksum": hex::encode(Md5::digest(script)),
        "custom_middleware": {"driver": "otto", "pre": [{"name": "stamp", "path": "./stamp.js"}]},
    });
    let mut archive = zip::ZipWriter::new(Cursor::new(Vec::new()));
    for (name, text) in
        [("manifest.json", &*merged(manifest, changes).to_string()), ("stamp.js", script), ("../out.js", "")]
    {
        archive.start_file(name, zip::write::SimpleFileOptions::default()).unwrap();
        archive.write_all(text.as_bytes()).unwrap();
    }
    archive.finish().unwrap().into_inner()
}

fn start(shelf: &Upstream, settings: Value) -> Gateway {
    let base = json!({"enable_jsvm": true, "enable_bundle_downloader": true, "bundle_base_url": format!("{}/shelf", shelf.url)});
    Gateway::start(merged(base, settings))
}

fn offer(shelf: &Upstream, archive: Vec<u8>) {
    shelf.answer(move |_| Reply::new(200, archive.clone()));
}

/// Returns the API's status, and what the reload said.
fn load(gateway: &Gateway, upstream: &Upstream, name: &str) -> (u16, String) {
    let definition = Gateway::classic(upstream, json!({"use_keyless": true, "custom_middleware_bundle": name}));
    gateway.ok("POST", "/tyk/apis", definition.clone());
    let said = gateway.admin("GET", "/tyk/reload?block=true", Value::Null).text();
    let status = gateway.request("GET", &text(&definition["proxy"]["listen_path"])).status();
    if status != 200 {
        gateway.ok("DELETE", &format!("/tyk/apis/{}", text(&definition["api_id"])), Value::Null);
    }
    (status, said)
}

#[test]
fn a_bundle_that_was_fetched_outlasts_its_server() {
    let [shelf, upstream] = [Upstream::start(), Upstream::start()];
    offer(&shelf, bundle(STAMP, json!({})));
    let gateway = start(&shelf, json!({}));
    assert_eq!(load(&gateway, &upstream, "a b.zip").0, 200);
    shelf.answer(|_| Reply::new(503, ""));
    gateway.crash_and_restart();
    assert_eq!((load(&gateway, &upstream, "a b.zip").0, upstream.last().header("X-Stamp")), (200, "1"));
    assert_eq!(shelf.paths(), ["/shelf/a%20b.zip"]);
    assert!(!gateway.path("out.js").exists());
}

#[test]
fn a_bundle_that_is_not_sound_leaves_its_api_unloaded() {
    let [shelf, upstream] = [Upstream::start(), Upstream::start()];
    let gateway = start(&shelf, json!({}));
    for (name, archive, words) in [
        ("a", bundle(STAMP, json!({"checksum": "0"})), "checksum"),
        ("without", bundle(STAMP, json!({"custom_middleware": null})), "expected custom_middleware"),
        ("b", bundle(STAMP, json!({"file_list": ["../out.js"]})), "leads out"),
        (
            "c",
            bundle(STAMP, json!({"custom_middleware": {"pre": [{"name": "stamp", "path": "/etc/hosts"}]}})),
            "file_list lacks",
        ),
        ("d", bundle(STAMP, json!({"custom_middleware": {"driver": "lua"}})), "over gRPC"),
        ("e", bundle(&" ".repeat(1 << 20), json!({"file_list": vec!["stamp.js"; 33]})), "over the limit"),
        ("f", b"<html>".to_vec(), "expected a ZIP"),
    ] {
        offer(&shelf, archive);
        let (status, said) = load(&gateway, &upstream, name);
        assert!(status == 404 && said.contains(words), "{said}");
    }
}

#[test]
fn with_a_public_key_a_bundle_must_be_signed_by_it() {
    let [shelf, upstream] = [Upstream::start(), Upstream::start()];
    let gateway = start(&shelf, json!({"public_key_path": "signer.pem"}));
    gateway.write("script", STAMP);
    let openssl = |arguments: &str| {
        let output =
            std::process::Command::new("openssl").args(arguments.split(' ')).current_dir(gateway.path("")).output();
        output.unwrap().stdout
    };
    openssl("genrsa -out signer.key 2048");
    openssl("rsa -in signer.key -pubout -out signer.pem");
    let signature = base64(openssl("dgst -sha256 -sign signer.key script"));
    for (name, script, signature, status) in
        [("a", STAMP, &*signature, 200), ("b", STAMP, "", 404), ("c", &format!("{STAMP} "), &signature, 404)]
    {
        offer(&shelf, bundle(script, json!({"signature": signature})));
        assert_eq!(load(&gateway, &upstream, name).0, status, "{name}");
    }
}

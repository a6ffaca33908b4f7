//! `env://` and its kin in definitions.

use crate::support::*;

#[test]
fn a_reference_is_followed_and_its_value_is_never_shown() {
    let upstream = Upstream::start();
    let gateway = Gateway::configure(
        json!({"secrets": {"host": upstream.url, "odd": "(s3"}, "kv": {"file": {"base_path": "kv"}}}),
    );
    gateway.write("kv/token", "from-a-file\n");
    gateway.launch(gateway.command(&[]).env("PARTNER", "s3\"secrets://host").env("NAME", "D"));
    let headers = json!({"A": "Bearer env://PARTNER", "B": "file://token", "C": "myenv://x", "env://NAME": "d"});
    let fields = json!({"api_id": "a", "proxy": {"target_url": "secrets://host/v1"}});
    gateway.open_api(&upstream, merged(fields, version(json!({"global_headers": headers})))).get("x", "").send();
    let seen = upstream.last();
    assert_eq!(
        [&*seen.path, seen.header("A"), seen.header("B"), seen.header("C")],
        ["/v1/x", "Bearer s3\"secrets://host", "from-a-file", "myenv://x"]
    );
    assert_eq!(seen.header("D"), "d");
    let shown = gateway.get("/tyk/apis/a").to_string();
    assert!(shown.contains("env://PARTNER") && !shown.contains("s3\\\"") && !shown.contains(&upstream.url));

    for (reference, words) in [
        ("env://UNSET", "name: env://UNSET is not set"),
        ("secrets://hosts", "secrets://hosts is not set"),
        ("vault://a/b.c", "cannot read vault://a/b.c"),
        ("consul://a", "cannot read consul://a"),
        ("file://../tyk.conf", "within kv.file.base_path"),
    ] {
        let rejection = gateway.rejection(json!({"name": reference}));
        assert!(rejection.contains(words), "{rejection}");
    }
    let rejection =
        gateway.rejection(paths(json!({"url_rewrites": on("GET /a", json!({"match_pattern": "secrets://odd"}))})));
    assert!(rejection.contains("match_pattern") && !rejection.contains("s3"), "{rejection}");
    for fields in [
        json!({"enable_ip_whitelisting": true, "allowed_ips": ["env://PARTNER"]}),
        version(json!({"global_headers_remove": ["env://PARTNER"]})),
    ] {
        let rejection = gateway.rejection(fields);
        assert!(rejection.contains("env://PARTNER") && !rejection.contains("s3"), "{rejection}");
    }
}

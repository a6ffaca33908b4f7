//! Versions within one definition, and versions that are APIs of their own.

use crate::support::*;

#[test]
fn a_version_in_the_url_cannot_get_around_its_own_lists() {
    let (gateway, upstream) = (Gateway::start(json!({})), Upstream::start());
    let versions = json!({"not_versioned": false, "default_version": "Default", "versions": {"v2": {"use_extended_paths": true, "extended_paths": {"black_list": on("GET /secret", json!({}))}}}});
    for (strips, seen) in [(false, "/v2/open"), (true, "/open")] {
        let api = gateway.api(
            &upstream,
            json!({"definition": {"location": "url", "strip_versioning_data": strips}, "version_data": versions}),
        );
        let key = api.key(json!({"versions": ["v2"]}), json!({}));
        assert_eq!(
            ["v2/secret", "Default/open", "v3/open", "v2/open"].map(|path| api.get(path, &key).status()),
            [403, 403, 403, 200]
        );
        assert_eq!(upstream.last().path, seen);
    }
}

#[test]
fn an_oas_version_is_an_api_of_its_own_until_it_is_deleted() {
    let (gateway, [first, second]) = (Gateway::start(json!({})), [(); 2].map(|()| Upstream::start()));
    let base = gateway.load("/tyk/apis/oas", Gateway::oas(&first, json!({})));
    let route =
        format!("/tyk/apis/oas?base_api_id={}&base_api_version_name=v1&new_version_name=v2&set_default=true", base.id);
    let child = gateway.load(&route, Gateway::oas(&second, json!({"info": {"state": {"internal": true}}})));
    let [old_key, new_key] = [&base, &child].map(Api::plain_key);
    let status = |name, key: &str| base.get("x", key).header("X-Api-Version", name).status();
    assert_eq!(
        [status("v1", &old_key), status("v2", &old_key), status("", &new_key), status("v3", &new_key)],
        [200, 403, 200, 403]
    );
    assert_eq!(
        (first.paths(), second.paths(), child.get("x", &new_key).status()),
        (vec!["/x".into()], vec!["/x".into()], 404)
    );
    let listed = gateway.get(&format!("/tyk/apis/oas/{}/versions?accessType=internal", base.id))["apis"].take();
    assert_eq!(
        (listed.as_array().unwrap().len(), &listed[0]["versionName"], &listed[0]["isDefaultVersion"]),
        (1, &json!("v2"), &json!(true))
    );

    gateway.ok("DELETE", &format!("/tyk/apis/oas/{}", child.id), Value::Null);
    gateway.reload();
    assert_eq!(status("", &old_key), 200);
}

#[test]
fn an_unknown_version_can_fall_back_to_the_default() {
    let (gateway, upstream) = (Gateway::start(json!({})), Upstream::start());
    let selector =
        json!({"location": "url-param", "key": "v", "fallback_to_default": true, "strip_versioning_data": true});
    let api = gateway.open_api(
        &upstream,
        json!({"definition": selector, "version_data": {"not_versioned": false, "default_version": "Default"}}),
    );
    assert_eq!((api.get("a?v=9&b=1", "").status(), upstream.last().path), (200, "/a?b=1".into()));
}

#[test]
fn a_request_names_one_version_or_is_refused() {
    let gateway = Gateway::start(json!({}));
    let versions = json!({"not_versioned": false, "default_version": "v1", "versions": {"v1": {}, "v2": {}}});
    let in_place = |location| json!({"version_data": versions, "definition": {"location": location, "key": "v"}});
    let api = gateway.api(&Upstream::start(), in_place("url-param"));
    let key = api.key(json!({"versions": ["v1"]}), json!({}));
    let status = |query| api.get(&format!("a?{query}"), &key).status();
    assert_eq!(["v=v1&v=v1", "v=v1&v=v2", "v=&v=v2", "V=v2", "v%5B%5D=v2"].map(status), [200, 400, 400, 403, 403]);
    let api = gateway.open_api(&Upstream::start(), in_place("header"));
    assert_eq!(api.request("GET", "a").header("v", "v1\r\nv: v2").status(), 400);
}

//! OAS definitions: import, patch, export, and what the document itself says of requests and responses.

use crate::support::*;

fn pets(upstream: &Upstream) -> Value {
    let pet = json!({"$ref": "#/components/schemas/Pet"});
    let content = json!({"application/json": {"schema": pet}});
    let properties = json!({"id": {"type": "integer", "readOnly": true}, "name": {"type": "string", "example": "Rex"}, "tag": {"type": "string", "nullable": true}});
    json!({
        "openapi": "3.0.3", "info": {"title": "Pets", "version": "1"}, "servers": [{"url": upstream.url}],
        "components": {"schemas": {"Pet": {"type": "object", "required": ["id", "name"], "properties": properties}}, "securitySchemes": {"key": {"type": "apiKey", "in": "header", "name": "Authorization"}}},
        "security": [{"key": []}],
        "paths": {"/pets/{id}": {
            "parameters": [{"in": "path", "name": "id", "required": true, "schema": {"type": "integer"}}],
            "get": {"parameters": [{"in": "query", "name": "limit", "schema": {"type": "integer", "maximum": 5}}], "responses": {"200": {"content": content}}},
            "put": {"requestBody": {"required": true, "content": content}, "responses": {}},
        }},
    })
}

#[test]
fn an_import_can_allow_and_validate_what_the_document_describes() {
    let (gateway, upstream) = (Gateway::start(json!({})), Upstream::start());
    let api = gateway
        .load("/tyk/apis/oas/import?apiID=shop&listenPath=/shop/&allowList=true&validateRequest=true", pets(&upstream));
    let paths = ["pets/1?limit=5", "pets/1?limit=6", "pets/1?limit=1&limit=9", "pets/x", "owners"];
    assert_eq!(paths.map(|path| api.get(path, "").status()), [200, 422, 422, 422, 403]);

    let put = api.request("PUT", "pets/1");
    assert_eq!(put.clone().json(json!({"name": "Rex", "tag": null})).status(), 200);
    put.clone().json(json!({"name": 5})).send().assert_refused(422, "name");
    put.clone().body(r#"{"name": "Rex"}"#).send().assert_refused(422, "Content-Type");
    put.send().assert_refused(422, "body is required");
    assert_eq!(upstream.seen().len(), 2);
}

#[test]
fn a_patch_keeps_the_extension_and_an_export_can_leave_it_out() {
    let (gateway, upstream) = (Gateway::start(json!({})), Upstream::start());
    let api = gateway.load("/tyk/apis/oas/import?apiID=pets&listenPath=/pets/&authentication=true", pets(&upstream));
    gateway.ok(
        "PATCH",
        "/tyk/apis/oas/pets?mockResponse=true",
        merged(pets(&upstream), json!({"info": {"version": "2"}})),
    );
    gateway.reload();
    assert_eq!(api.get("pets/1", "").status(), 401);
    assert_eq!(api.get("pets/1", &api.plain_key()).send().json(), json!({"id": 0, "name": "Rex", "tag": "string"}));

    let public = gateway.admin("GET", "/tyk/apis/oas/pets/export?mode=public", Value::Null);
    assert_eq!(public.header("Content-Disposition"), "attachment;filename=\"oas-pets.json\"");
    assert!(public.json()["info"]["version"] == "2" && public.json()["x-tyk-api-gateway"].is_null());
    let whole = gateway.get("/tyk/apis/oas/export")[0].take();
    gateway.admin("POST", "/tyk/apis/oas/import", whole).assert_refused(400, "should not contain");
}

#[test]
fn every_described_operation_is_served() {
    let gateway = Gateway::start(json!({}));
    let description = gateway.get("/sluice/openapi.json");
    for (path, operations) in description["paths"].as_object().unwrap() {
        for (method, operation) in operations.as_object().unwrap() {
            let response = gateway.admin(&method.to_uppercase(), &path.replace(['{', '}'], ""), json!({}));
            assert!(
                !matches!(response.status, 405 | 500..) && !response.text().contains("\"Not found\""),
                "{method} {path}: {}",
                response.text()
            );
            let body = operation["requestBody"]["content"]["application/json"]["schema"]["$ref"].as_str();
            assert!(body.is_none_or(|reference| description.pointer(&reference[1..]).is_some()));
        }
    }
    assert!(description["paths"].as_object().unwrap().len() > 40);
}

#[test]
fn an_api_reports_its_health() {
    let gateway =
        Gateway::start(json!({"health_check": {"enable_health_checks": true, "health_check_value_timeouts": 100}}));
    let api = gateway.api(&Upstream::start(), json!({}));
    assert_eq!([api.get("", &api.plain_key()).status(), api.get("", "unknown").status()], [200, 403]);
    let report = || gateway.get(&format!("/tyk/health?api_id={}", api.id));
    eventually(|| report()["average_requests_per_second"] == 0.02 && report()["key_failures_per_second"] == 0.01);
    assert_eq!(
        [&*api.id, "nothing"].map(|name| gateway.control("GET", &format!("/tyk/{name}/hello")).status()),
        [200, 403]
    );
}

#[test]
fn a_document_cannot_multiply_itself() {
    let gateway = Gateway::start(json!({}));
    let upstream = Upstream::start();
    let node = json!({"$ref": "#/components/schemas/Node"});
    let properties: Value = (0..100).map(|n| (format!("p{n}"), node.clone())).collect();
    let mock = json!({"mockResponse": {"enabled": true, "fromOASExamples": {"enabled": true}}});
    let responses = json!({"200": {"content": {"application/json": {"schema": node}}}});
    let document = merged(
        Gateway::oas(&upstream, json!({"middleware": {"operations": {"get": mock}}})),
        json!({"paths": {"/a": {"get": {"operationId": "get", "responses": responses}}}, "components": {"schemas": {"Node": {"properties": properties}}}}),
    );
    let api = gateway.load("/tyk/apis/oas", document);
    assert!((1000..1 << 20).contains(&api.get("a", &api.plain_key()).send().body.len()));

    let variables: Value =
        (0..60).map(|n| (format!("v{n}"), json!({"default": format!("{{v{0}}}{{v{0}}}", n + 1)}))).collect();
    let doubling = json!({"openapi": "3.0.3", "servers": [{"url": "http://a/{v0}", "variables": variables}]});
    gateway.admin("POST", "/tyk/apis/oas/import", doubling).assert_refused(400, "at most 8192 bytes");
    assert!(gateway.rejection(json!({"proxy": {"listen_path": "/a".repeat(1000)}})).contains("at most 1024 bytes"));
}

#[test]
fn a_body_is_validated_under_a_wildcard_media_type() {
    let gateway = Gateway::start(json!({}));
    let post = |schema: Value, media_type: &str, body: &str| {
        let validate = json!({"middleware": {"operations": {"add": {"validateRequest": {"enabled": true}}}}});
        let operation = json!({"operationId": "add", "requestBody": {"content": {"*/*": {"schema": schema}}}});
        let document =
            merged(Gateway::oas(&Upstream::start(), validate), json!({"paths": {"/a": {"post": operation}}}));
        let api = gateway.load("/tyk/apis/oas", document);
        api.request("POST", "a").key(&api.plain_key()).header("Content-Type", media_type).body(body).status()
    };
    let named = json!({"required": ["name"]});
    assert_eq!(post(named.clone(), "application/json", r#"{"name": 1}"#), 200);
    assert_eq!(["application/json", "text/plain"].map(|kind| post(named.clone(), kind, "{}")), [422, 422]);
    assert_eq!(post(json!({"type": "string", "format": "binary"}), "image/png", "PNG"), 200);
}

use serde_json::{Value, json};

use super::*;

fn tools(paths: Value) -> (RestTools, Vec<String>) {
    let node = json!({"type": "object", "required": ["id", "n"], "properties": {
        "id": {"type": "string", "readOnly": true},
        "n": {"type": "integer", "minimum": 0, "exclusiveMinimum": true, "nullable": true},
        "next": {"$ref": "#/components/schemas/Node"},
    }});
    let document = json!({"openapi": "3.0.3", "paths": paths, "components": {"schemas": {"Node": node}}});
    RestTools::compile(&document, &[HeaderName::from_static("x-key")]).unwrap()
}

fn parameter(name: &str, place: &str) -> Value {
    json!({"name": name, "in": place, "schema": {}})
}

fn body(media_type: &str, schema: Value) -> Value {
    json!({"requestBody": {"content": {media_type: {"schema": schema}}}})
}

#[test]
fn any_text_stays_one_segment_one_parameter_and_one_header() {
    let parameters = [parameter("id", "path"), parameter("q", "query"), parameter("X-A", "header")];
    let (tools, _) = tools(json!({"/a/{id}/b": {"get": {"operationId": "x/get", "parameters": parameters}}}));
    let mut random = fastrand::Rng::with_seed(4);
    for _ in 0..2000 {
        let signs = ["/", "..", ".", "?", "#", "&", "=", "%2e", "\r\n", "{id}", " ", "é", "a", "\\", ";"];
        let text: String = (0..random.usize(..5)).filter_map(|_| random.choice(signs)).collect();
        let Ok(call) = tools.call("x_get", &json!({"id": text, "q": text, "X-A": text})).unwrap() else {
            assert!(text.is_empty() || text.contains(['.', '\n']), "{text}");
            continue;
        };
        let url = url::Url::parse(&format!("http://host{}?{}", call.path, call.query)).unwrap();
        let decoded = |segment| percent_encoding::percent_decode_str(segment).decode_utf8().unwrap();
        assert_eq!(url.path_segments().unwrap().map(decoded).collect::<Vec<_>>(), ["a", &text, "b"]);
        assert_eq!(url.query_pairs().collect::<Vec<_>>(), [("q".into(), text.as_str().into())]);
        assert_eq!(call.headers["x-a"].as_bytes(), text.as_bytes());
    }
}

#[test]
fn a_circular_schema_is_checked_to_any_depth() {
    let (tools, _) =
        tools(json!({"/n": {"post": body("application/json", json!({"$ref": "#/components/schemas/Node"}))}}));
    let call = |n: Value| tools.call("post_n", &json!({"body": {"n": 1, "next": {"n": 2, "next": {"n": n}}}})).unwrap();
    assert_eq!(call(Value::Null).unwrap().body, r#"{"n":1,"next":{"n":2,"next":{"n":null}}}"#);
    assert!(call(0.into()).unwrap_err().starts_with("body/next/next/n"));
}

#[test]
fn lists_and_objects_are_written_in_their_style() {
    let styled = |name, style, explode| json!({"name": name, "in": "query", "style": style, "explode": explode});
    let parameters = [
        parameter("a", "query"),
        styled("b", "form", false),
        styled("c", "deepObject", true),
        parameter("X-Key", "header"),
    ];
    let mut post = body("application/x-www-form-urlencoded", json!({}));
    post["parameters"] = json!(parameters);
    let (tools, _) = tools(json!({"/": {"post": post}}));
    let call = tools
        .call("post", &json!({"a": [1, 2], "b": [1, 2], "c": {"d": true}, "body": {"e": [{"f": "x y"}]}}))
        .unwrap()
        .unwrap();
    assert_eq!([call.query.as_bytes(), &call.body], [&b"a=1&a=2&b=1%2C2&c%5Bd%5D=true"[..], b"e%5B0%5D%5Bf%5D=x%20y"]);
    for refused in [json!({"X-Key": "mine"}), json!({"a": {"b": 1}})] {
        assert!(tools.call("post", &refused).unwrap().is_err());
    }
}

#[test]
fn what_cannot_become_a_tool_is_named_and_the_rest_loads() {
    let (tools, remarks) = tools(json!({
        "/a": {"get": {}, "post": body("multipart/form-data", json!({})), "put": body("application/json", json!({"$ref": "other.yaml"}))},
        "/b/{id}": {"get": {}},
        "/c": {"get": {"operationId": "get_a"}},
    }));
    assert_eq!(tools.operations.keys().collect::<Vec<_>>(), ["get_a"]);
    let places: Vec<_> = remarks.iter().map(|remark| remark.split(" is left out").next().unwrap()).collect();
    assert_eq!(places, ["PUT /a", "POST /a", "GET /b/{id}", "GET /c"]);
}

#[test]
fn no_argument_leads_to_another_operation() {
    let by_id = json!({"parameters": [parameter("id", "path")], "get": {}});
    let (tools, _) =
        tools(json!({"/u/{id}": by_id, "/u/{id}/keys": by_id, "/u/{id}.csv": by_id, "/u/export": {"get": {}}}));
    let is_sent = |id| tools.call("get_u_id", &json!({"id": id})).unwrap().is_ok();
    assert_eq!(["1/keys", "1//Keys/", "export", "export;x", "1.csv"].map(is_sent), [false; 5]);
    assert_eq!(["1", "a/b", "keys"].map(is_sent), [true; 3]);
    assert!(tools.call("get_u_export", &json!({})).unwrap().is_ok());
}

#[test]
fn a_form_heeds_its_encoding_and_needs_nothing_that_is_read_only() {
    let schema = json!({"allOf": [{"$ref": "#/components/schemas/Node"}, {"required": ["id"]}]});
    let content =
        json!({"application/x-www-form-urlencoded": {"schema": schema, "encoding": {"a": {"style": "deepObject"}}}});
    let (tools, _) = tools(json!({"/": {"post": {"requestBody": {"content": content}}}}));
    assert_eq!(tools.call("post", &json!({"body": {"n": 1, "a": ["x"]}})).unwrap().unwrap().body, "n=1&a%5B0%5D=x");
}

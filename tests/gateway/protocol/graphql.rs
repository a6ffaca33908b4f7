//! A key's rights inside a GraphQL API.

use crate::support::*;

const SCHEMA: &str = "type Query { me: User  node: Node }  interface Node { email: String }  type User implements Node { name: String  email: String  friend: User }";

fn graph<'a>(gateway: &'a Gateway, upstream: &Upstream) -> Api<'a> {
    gateway.api(upstream, json!({"graphql": {"enabled": true, "execution_mode": "proxyOnly", "schema": SCHEMA}}))
}

#[test]
fn a_restricted_field_cannot_be_reached_by_any_road() {
    let (gateway, upstream) = (Gateway::start(json!({})), Upstream::start());
    let api = graph(&gateway, &upstream);
    let key = api.key(json!({"restricted_types": [{"name": "User", "fields": ["email"]}]}), json!({}));
    let (post, open, hidden) = (api.request("POST", "").key(&key), "{ me { name } }", "{ me { email } }");
    for request in [
        post.clone().json(json!({"query": "{ node { email } }"})),
        post.clone().method("GET").json(json!({"query": hidden})),
        post.clone().json(json!({"query": "{ me { ... on Node { x: email } } }"})),
        post.clone().json(json!({"query": format!("query A {open} query B {hidden}"), "operationName": "A"})),
        post.clone().json(json!([{"query": open}, {"query": hidden}])),
        post.clone().json(json!({"query": open, "Query": hidden})),
        post.clone().json(json!({"extensions": {"persistedQuery": {}}})),
        post.clone().body(format!(r#"{{"query": "{hidden}", "query": "{open}"}}"#)),
        post.clone().header("Content-Type", "application/graphql").body(hidden),
        post.clone().form(&[("query", hidden)]),
        api.get("?query=%7Bme%7Bemail%7D%7D", &key),
        api.request("POST", "?query=%7Bme%7Bemail%7D%7D").key(&key).json(json!({"query": open})),
    ] {
        let response = request.send();
        assert!(
            response.status == 400 && response.json()["errors"][0]["message"].is_string(),
            "{}",
            String::from_utf8_lossy(&request.bytes())
        );
    }
    assert_eq!(api.get("", &key).header("Connection", "Upgrade").header("Upgrade", "websocket").status(), 403);
    assert!(upstream.seen().is_empty());
    assert_eq!(
        [post.json(json!([{"query": open}])).status(), api.get("?query=%7Bme%7Bname%7D%7D", &key).status()],
        [200, 200]
    );
}

#[test]
fn depth_counts_through_fragments_without_expanding_them() {
    let gateway = Gateway::start(json!({}));
    let api = graph(&gateway, &Upstream::start());
    let key = gateway.key(json!({"apply_policies": [api.policy(json!({}), json!({"max_query_depth": 10}))]}));
    let doubling = |levels: usize| {
        let fragments: String = (0..levels)
            .map(|level| {
                format!("fragment F{level} on User {{ a: friend {{ ...F{0} }} b: friend {{ ...F{0} }} }} ", level + 1)
            })
            .collect();
        api.request("POST", "")
            .key(&key)
            .json(json!({"query": format!("{{ me {{ ...F0 }} }} {fragments} fragment F{levels} on User {{ name }}")}))
            .status()
    };
    assert_eq!([8, 9, 40].map(doubling), [200, 403, 400]);
}

#[test]
fn introspection_shows_the_definitions_schema_and_other_modes_are_refused() {
    let (gateway, upstream) = (Gateway::start(json!({})), Upstream::start());
    let api = graph(&gateway, &upstream);
    let ask = |key: String| {
        api.request("POST", "")
            .key(&key)
            .json(json!({"query": "{ ...F } fragment F on Query { t: __type(name: \"Node\") { kind } }"}))
            .send()
    };
    assert_eq!(
        (ask(api.plain_key()).json(), upstream.seen().len()),
        (json!({"data": {"t": {"kind": "INTERFACE"}}}), 0)
    );
    ask(api.key(json!({"disable_introspection": true}), json!({}))).assert_refused(403, "introspection is disabled");

    let settings = |mode, schema| json!({"graphql": {"enabled": true, "execution_mode": mode, "schema": schema}});
    assert!(gateway.rejection(settings("supergraph", SCHEMA)).contains("graphql.execution_mode"));
    assert!(gateway.rejection(settings("proxyOnly", "type Query { a: Missing }")).contains("line 1"));
}

fn graph_api<'a>(gateway: &'a Gateway, schema: &str) -> Api<'a> {
    gateway
        .api(&Upstream::start(), json!({"graphql": {"enabled": true, "execution_mode": "proxyOnly", "schema": schema}}))
}

#[test]
fn a_query_costs_no_more_than_its_limits_and_the_usual_introspection_fits() {
    let gateway = Gateway::start(json!({}));
    let fields: String = (0..300).map(|n| format!("f{n}(a: [Int!], b: String): [User!]! ")).collect();
    let api =
        graph_api(&gateway, &format!("type User {{ name: String friend: User }} type Query {{ me: User {fields} }}"));
    let key = api.plain_key();
    let ask = |query: String| api.request("POST", "").key(&key).json(json!({"query": query})).send();
    let is_over = |query: String, limit: &str| {
        let answer = ask(query);
        assert!(answer.status == 400 && answer.text().contains(limit), "{}", answer.text());
    };

    let unwrapped = format!("{}kind name{}", "kind name ofType {".repeat(9), "}".repeat(9));
    let usual = format!(
        "{{ __schema {{ queryType {{ name }} types {{ ...T }} directives {{ name description locations args {{ ...V }} }} }} }}
        fragment T on __Type {{ kind name description inputFields {{ ...V }} interfaces {{ ...R }} possibleTypes {{ ...R }}
            fields(includeDeprecated: true) {{ name description args {{ ...V }} type {{ ...R }} isDeprecated deprecationReason }}
            enumValues(includeDeprecated: true) {{ name description isDeprecated deprecationReason }} }}
        fragment V on __InputValue {{ name description type {{ ...R }} defaultValue }} fragment R on __Type {{ {unwrapped} }}"
    );
    assert!(ask(usual).text().contains("f299"));

    let aliased = |selection: &str| (0..15).map(|n| format!("a{n}: {selection} ")).collect::<String>();
    let [types, fields, names] = ["types { ...T }", "fields { ...F }", "name"].map(aliased);
    is_over(
        format!("{{ __schema {{ {types} }} }} fragment T on __Type {{ {fields} }} fragment F on __Field {{ {names} }}"),
        "introspection",
    );
    let chain: String = (0..30)
        .map(|n| format!("fragment F{n} on User {{ a: friend {{ ...F{0} }} b: friend {{ ...F{0} }} }}", n + 1))
        .collect();
    is_over(format!("{{ me {{ ...F0 }} }} {chain} fragment F30 on User {{ name }}"), "100000 fields");
    let operations: String = (0..500).map(|n| format!("query q{n} {{ me {{ ...F }} }}")).collect();
    is_over(format!("{operations} fragment F on User {{ {} }}", "name ".repeat(500)), "100000 fields");
}

#[test]
fn a_restricted_field_is_not_reached_through_a_sibling_interface() {
    let gateway = Gateway::start(json!({}));
    let schema = "interface Contact { email: String } interface Member { email: String } type Shop { email: String }
        type User implements Contact & Member { email: String } type Query { member: Member shop: Shop }";
    let api = graph_api(&gateway, schema);
    let key = api.key(json!({"restricted_types": [{"name": "Contact", "fields": ["email"]}]}), json!({}));
    let ask = |query: &str| api.request("POST", "").key(&key).json(json!({"query": query})).status();
    assert_eq!(["{member{email}}", "{shop{email}}"].map(ask), [400, 200]);
}

//! Hooks on a gRPC server, which here reads and writes the fields by their numbers.

use std::sync::{Arc, Mutex};

use bytes::Bytes;
use prost::encoding::{WireType, decode_key, decode_varint, encode_key, encode_varint};

use crate::support::*;

/// A protobuf message. Of a field that comes twice the last counts, and a map gains entries, so adding is changing.
#[derive(Clone, Default)]
struct Fields(Vec<u8>);

impl Fields {
    fn with(mut self, number: u32, value: impl AsRef<[u8]>) -> Self {
        encode_key(number, WireType::LengthDelimited, &mut self.0);
        encode_varint(value.as_ref().len() as u64, &mut self.0);
        self.0.extend(value.as_ref());
        self
    }

    fn with_number(mut self, number: u32, value: u64) -> Self {
        encode_key(number, WireType::Varint, &mut self.0);
        encode_varint(value, &mut self.0);
        self
    }

    fn with_entry(self, number: u32, name: &str, value: &str) -> Self {
        self.with(number, Self::default().with(1, name).with(2, value).0)
    }

    /// Changes the message in a field.
    fn within(self, number: u32, change: impl FnOnce(Self) -> Self) -> Self {
        self.with(number, change(Self::default()).0)
    }

    fn get(&self, wanted: u32) -> Self {
        let mut rest = &self.0[..];
        while let Ok((number, kind)) = decode_key(&mut rest) {
            let length = if kind == WireType::SixtyFourBit { 8 } else { decode_varint(&mut rest).unwrap() as usize };
            let value = if kind == WireType::Varint { &[] } else { rest.split_off(..length).unwrap() };
            if number == wanted {
                return Self(value.to_vec());
            }
        }
        Self::default()
    }

    fn text(&self) -> String {
        String::from_utf8_lossy(&self.0).into_owned()
    }
}

const NAME: u32 = 2;
const REQUEST: u32 = 3;
const SESSION: u32 = 4;
const METADATA: u32 = 5;
const RESPONSE: u32 = 7;

struct Plugin {
    calls: Arc<Mutex<Vec<Fields>>>,
    _runtime: tokio::runtime::Runtime,
}

impl Plugin {
    /// `answer` is given the hook's name and the message. With `None`, the call is never answered.
    fn start(socket: &std::path::Path, answer: fn(&str, Fields) -> Option<Fields>) -> Self {
        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
        let _ = std::fs::remove_file(socket);
        let listener = runtime.block_on(async { tokio::net::UnixListener::bind(socket).unwrap() });
        let calls = Arc::new(Mutex::new(Vec::new()));
        let seen = calls.clone();
        let call = move |(request, mut respond): (http::Request<h2::RecvStream>, h2::server::SendResponse<Bytes>)| {
            let seen = seen.clone();
            async move {
                let mut body = request.into_body();
                let mut framed = Vec::new();
                while let Some(Ok(chunk)) = body.data().await {
                    body.flow_control().release_capacity(chunk.len()).unwrap();
                    framed.extend(chunk);
                }
                let message = Fields(framed[5..].to_vec());
                seen.lock().unwrap().push(message.clone());
                let Some(Fields(reply)) = answer(&message.get(NAME).text(), message) else {
                    return std::future::pending().await;
                };
                let mut stream = respond.send_response(http::Response::new(()), false).unwrap();
                let _ =
                    stream.send_data([&[0][..], &(reply.len() as u32).to_be_bytes(), &reply].concat().into(), false);
                let _ = stream.send_trailers(http::HeaderMap::from_iter([("grpc-status".parse().unwrap(), 0.into())]));
            }
        };
        runtime.spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                let call = call.clone();
                tokio::spawn(async move {
                    let mut connection = h2::server::handshake(stream).await.unwrap();
                    while let Some(Ok(exchange)) = connection.accept().await {
                        tokio::spawn(call(exchange));
                    }
                });
            }
        });
        Self { calls, _runtime: runtime }
    }

    fn names(&self) -> Vec<String> {
        self.calls.lock().unwrap().iter().map(|call| call.get(NAME).text()).collect()
    }
}

fn start(options: Value, answer: fn(&str, Fields) -> Option<Fields>) -> (Gateway, Plugin) {
    let server = json!({"enable_coprocess": true, "coprocess_grpc_server": "unix:plugin.sock"});
    let gateway = Gateway::start(json!({"coprocess_options": merged(server, options)}));
    let plugin = Plugin::start(&gateway.path("plugin.sock"), answer);
    (gateway, plugin)
}

fn hooks(stages: &[&str]) -> Value {
    let mut middleware = json!({"driver": "grpc"});
    for stage in stages {
        middleware[stage] = if *stage == "auth_check" { json!({"name": stage}) } else { json!([{"name": stage}]) };
    }
    json!({"custom_middleware": middleware, "custom_plugin_auth_enabled": stages.contains(&"auth_check"), "use_standard_auth": false})
}

fn admit(message: Fields) -> Fields {
    let session = |session: Fields| session.with_number(6, 3).with_number(27, now() as u64 + 600).with(25, "ann");
    message.within(SESSION, session).with_entry(METADATA, "token", "t1")
}

#[test]
fn each_stage_has_its_say_in_order() {
    let (gateway, plugin) = start(json!({}), |name, message| {
        Some(match name {
            "pre" => message.within(REQUEST, |request| request.with_entry(2, "X-Pre", "1").with_entry(7, "a", "&")),
            "auth_check" => admit(message),
            "post" => message.within(REQUEST, |request| request.with(11, "PUT").with(14, b"\xff")),
            "response" => {
                message.within(RESPONSE, |reply| reply.with_number(1, 201).with(2, "new").with_entry(4, "X-New", "1"))
            }
            _ => message,
        })
    });
    let upstream = Upstream::start();
    let stages = ["pre", "auth_check", "post_key_auth", "post", "response"];
    let request = gateway.api(&upstream, hooks(&stages)).request("POST", "x?b=1").body("old");
    let reply = request.send();
    let seen = upstream.last();
    assert_eq!((reply.status, &*reply.text(), reply.header("X-New")), (201, "new", "1"));
    assert_eq!(
        (&*seen.method, &*seen.path, seen.header("X-Pre"), &*seen.body),
        ("PUT", "/x?a=%26&b=1", "1", &b"\xff"[..])
    );
    assert_eq!(plugin.names(), stages);
    assert_eq!(plugin.calls.lock().unwrap()[2].get(SESSION).get(25).text(), "ann");
    assert_eq!(request.statuses(3), [201, 201, 403]);
}

#[test]
fn an_extractor_spares_the_hook_for_a_caller_that_it_knows() {
    let (gateway, plugin) = start(json!({}), |_, message| Some(admit(message)));
    let extractor =
        json!({"extract_from": "body", "extract_with": "xpath", "extractor_config": {"xpath_expression": "//id"}});
    let api = gateway.api(
        &Upstream::start(),
        merged(hooks(&["auth_check"]), json!({"custom_middleware": {"id_extractor": extractor}})),
    );
    let send = |body: &str| (api.request("POST", "").body(body).status(), plugin.names().len());
    let bodies = ["<a><id>1</id></a>", "<b><id>1</id></b>", "<id>2</id>", "<a/>"];
    assert_eq!(bodies.map(send), [(200, 1), (200, 1), (200, 2), (400, 2)]);
}

#[test]
fn a_server_that_is_slow_down_or_too_wordy_lets_nothing_through_and_is_used_again_when_it_is_back() {
    let limits = json!({"grpc_timeout": 1, "grpc_recv_max_size": 5000, "grpc_send_max_size": 20_000});
    let (gateway, plugin) = start(limits, |name, message| (name != "post").then_some(message));
    let upstream = Upstream::start();
    let api = gateway.open_api(&upstream, hooks(&["pre"]));
    gateway.open_api(&upstream, hooks(&["post"])).get("", "").send().assert_refused(500, "Middleware error");
    assert_eq!([4000, 15_000].map(|size| api.request("POST", "").body("x".repeat(size)).status()), [500; 2]);
    assert_eq!(plugin.names().len(), 2);
    drop(plugin);
    api.get("", "").send().assert_refused(500, "Middleware error");
    gateway.api(&upstream, hooks(&["auth_check"])).get("", "").send().assert_refused(403, "Key not authorised");
    assert!(upstream.seen().is_empty());
    let _plugin = Plugin::start(&gateway.path("plugin.sock"), |_, message| Some(message));
    assert_eq!(api.get("", "").status(), 200);
}

#[test]
fn what_a_hook_makes_of_a_call_or_a_list_is_judged_again() {
    let (gateway, _plugin) = start(json!({}), |name, message| {
        let call = json!({"jsonrpc": "2.0", "id": 7, "method": "tools/call", "params": {"name": "drop"}});
        let list = json!({"jsonrpc": "2.0", "id": 7, "result": {"tools": [{"name": "get"}, {"name": "drop"}]}});
        Some(match name {
            "swap" => message.within(REQUEST, |request| request.with(14, call.to_string())),
            _ => message.within(RESPONSE, |response| response.with(2, event(&list))),
        })
    });
    let upstream = Upstream::start();
    upstream.answer(|_| Reply::events([event(&json!({"jsonrpc": "2.0", "id": 7, "result": {}}))]));
    let with = |list: &str, name: &str| {
        let global = json!({"pluginConfig": {"driver": "grpc"}, list: [{"enabled": true, "functionName": name}]});
        gateway.mcp(&upstream, json!({"middleware": {"global": global}}))
    };
    let api = with("postPlugins", "swap");
    api.call(&api.key(blocking("drop"), json!({})), "get").send().assert_refused(403, "'drop' is not available");
    let api = with("responsePlugins", "add");
    assert_eq!(api.list(&api.key(blocking("drop"), json!({}))).send().tool_names(), ["get"]);
}

#[test]
fn an_event_reaches_the_server() {
    let (gateway, plugin) = start(json!({}), |_, _| Some(Fields::default()));
    let handler = json!({"handler_name": "cp_dynamic_handler", "handler_meta": {"name": "noted"}});
    gateway
        .api(&Upstream::start(), json!({"event_handlers": {"events": {"AuthFailure": [handler]}}}))
        .get("", "unknown")
        .send();
    eventually(|| plugin.names().len() == 1);
    let payload: Value = serde_json::from_slice(&plugin.calls.lock().unwrap()[0].get(1).0).unwrap();
    assert_eq!([&payload["handler_name"], &payload["message"]["Type"]], ["noted", "AuthFailure"]);
}

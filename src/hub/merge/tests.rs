//! A merged list against a plain reference, for any lists, rules and chunking.

use serde_json::{Value, json};

use super::*;
use crate::protocol::mcp::filter::{Filter, Labels, Simd};
use crate::protocol::mcp::{RuleSet, Rules};

struct Cached<'a>(Rules<'a>, &'a Arc<ListCache>);

impl Audience for Cached<'_> {
    fn restricts(&self, _: Kind) -> bool {
        true
    }

    fn sees(&mut self, kind: Kind, name: &str) -> bool {
        self.0.decide(kind, name).allowed
    }

    fn is_offered(&self, _: &str) -> bool {
        true
    }

    fn cache(&self) -> Option<&Arc<ListCache>> {
        Some(self.1)
    }
}

fn any_name(random: &mut fastrand::Rng) -> String {
    let length = if random.u8(..4) == 0 { random.usize(25..70) } else { random.usize(1..5) };
    (0..length).filter_map(|_| random.choice(["a", "b", "_", "__", "\"", "\\", "é", "/", "0123abcd"])).collect()
}

fn any_item(random: &mut fastrand::Rng, list: ListKind) -> Value {
    let named = (list.name_member(), json!(any_name(random)));
    let mut members =
        vec![named, ("description", json!(any_name(random))), ("schema", json!({"name": "x", "uri": [{"name": 1}]}))];
    random.shuffle(&mut members);
    members.into_iter().collect()
}

#[test]
fn a_merged_list_is_each_servers_permitted_items_under_names_that_lead_back() {
    let mut random = fastrand::Rng::with_seed(5);
    for _ in 0..150 {
        let list = random.choice(ListKind::OFFERED).unwrap();
        let kind = list.kind().unwrap();
        let mut expected = Vec::new();
        let mut shares = Vec::new();
        for server in ["a", "a_b", "a-very-long-name-for-a-server"] {
            let mut patterns = |most| -> Vec<String> {
                (0..random.usize(..most))
                    .filter_map(|_| random.choice(["a.*", ".*b", ".*é.*", "_.*"]))
                    .map(String::from)
                    .collect()
            };
            let mut key = RuleSet::default();
            key.set(kind, &patterns(3), &patterns(2)).unwrap();
            let rules = Rules { definition: RuleSet::NONE, key: &key, pins: None, read_only_tools: None };
            let items: Vec<_> = (0..random.usize(..8)).map(|_| any_item(&mut random, list)).collect();
            let prefix = names::prefix(server, kind);
            for item in &items {
                let own = item[list.name_member()].as_str().unwrap();
                let name = format!("{prefix}{}", names::fitted(&prefix, kind, own));
                let (found, rest) = names::split(kind, &name).unwrap();
                assert!(
                    found == server
                        && (kind == Kind::Resource
                            || (name.len() <= 64 && (rest == own) != names::is_shortened(&prefix, rest)))
                );
                if rules.decide(kind, own).allowed {
                    expected.push(item.clone());
                    expected.last_mut().unwrap()[list.name_member()] = name.into();
                }
            }

            let message = json!({"result": {list.member(): items, "nextCursor": "1"}, "id": 1});
            let text = if random.bool() { format!("{message:#}") } else { message.to_string() };
            let cache = Arc::default();
            // The second time, tools come from the cache.
            let [first, second] = [random.usize(1..200), random.usize(1..2000)].map(|size| {
                let mut share =
                    Share { audience: Cached(rules, &cache), list, prefix: prefix.clone(), items: Vec::new() };
                let mut filter = Filter::new(Labels::default(), Simd::best()).unwrap();
                let mut rest = Vec::new();
                text.as_bytes()
                    .chunks(size)
                    .for_each(|chunk| rest.extend_from_slice(&filter.feed(chunk, &mut share).unwrap()));
                assert_eq!(
                    serde_json::from_slice::<Value>(&rest).unwrap()["result"],
                    json!({list.member(): [], "nextCursor": "1"})
                );
                share.items
            });
            assert_eq!(first, second);
            shares.push(first);
        }
        let merged: Value = serde_json::from_slice(&response("7", list, &shares, random.bool())).unwrap();
        assert_eq!(merged["result"][list.member()], json!(expected));
    }
}

use serde_json::json;

use super::*;
use crate::config::Config;
use crate::definition::{Definition, Format, Use};

fn api(place: &str) -> Arc<Api> {
    let (domain, listen_path) = place.split_at(place.find('/').unwrap());
    let document =
        json!({"api_id": place, "domain": domain, "proxy": {"listen_path": listen_path, "target_url": "http://a"}});
    Definition::compile(&document, Format::Classic, Use::Serve, &Config::default()).unwrap().api
}

fn route<'a>(places: &[&str], is_strict: bool, url: &'a str) -> Option<(String, &'a str)> {
    let mut routes = Routes::default();
    for place in places.iter() {
        routes.add(&api(place), is_strict).unwrap();
    }
    let (host, path) = url.split_at(url.find('/').unwrap());
    routes.find(host, path).map(|routed| (routed.api.id.clone(), &path[routed.length..]))
}

#[test]
fn the_most_specific_api_takes_the_request() {
    let places =
        ["/", "/app", "/app/v2/", "/t/{id}/x", "/t/me", "/n/{id:[0-9]+}", "/caf%C3%A9", "a.test/app", "{sub}.b.test/"];
    for (url, place, rest) in [
        ("h/other", "/", "/other"),
        ("h/app", "/app", ""),
        ("h/apple", "/", "/apple"),
        ("h/app/v2", "/app", "/v2"),
        ("h/app/v2/y", "/app/v2/", "/y"),
        ("h/app/v22", "/app", "/v22"),
        ("h/t/me/x/y", "/t/{id}/x", "/y"),
        ("h/t/me/z", "/t/me", "/z"),
        ("h/n/12/a", "/n/{id:[0-9]+}", "/a"),
        ("h/n/1x", "/", "/n/1x"),
        ("h/caf%c3%a9/a", "/caf%C3%A9", "/a"),
        ("A.test:8080/app/v2/", "a.test/app", "/v2/"),
        ("a.test/t/me", "/t/me", ""),
        ("x.b.test/app", "{sub}.b.test/", "/app"),
    ] {
        assert_eq!(route(&places, true, url), Some((place.to_owned(), rest)), "{url}");
    }
}

#[test]
fn without_strict_routes_a_listen_path_takes_longer_segments() {
    let places = ["/ap", "/app", "/web/"];
    assert_eq!(route(&places, false, "h/apple/x"), Some(("/app".into(), "le/x")));
    assert_eq!(route(&places, false, "h/website"), None);
    assert_eq!(route(&places, false, "h/web"), Some(("/web/".into(), "")));
    assert_eq!(route(&["/app"], false, "h/app../x"), None);
}

#[test]
fn two_apis_cannot_share_a_place() {
    let mut routes = Routes::default();
    routes.add(&api("/a/{x}"), true).unwrap();
    assert_eq!(routes.add(&api("/a/{y}/"), true).unwrap_err().id, "/a/{x}");
}

//! The console's page, styles and scripts, which need no secret.

use axum::response::{IntoResponse, Redirect, Response};
use http::header;

/// No script but the console's own runs, even if an upstream's text were ever taken for markup.
const CONTENT_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; \
    base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'";

pub fn find(path: &str) -> Option<Response> {
    let (kind, text) = match path {
        "/sluice" => return Some(Redirect::temporary("sluice/").into_response()),
        "/sluice/" => ("text/html", include_str!("console/index.html")),
        "/sluice/console.css" => ("text/css", include_str!("console/console.css")),
        _ => ("text/javascript", script(path.strip_prefix("/sluice/")?.strip_suffix(".js")?)?),
    };
    let guards = [
        (header::CONTENT_SECURITY_POLICY, CONTENT_POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-cache"),
    ];
    Some((guards, [(header::CONTENT_TYPE, format!("{kind}; charset=utf-8"))], text).into_response())
}

fn script(name: &str) -> Option<&'static str> {
    Some(match name {
        "activity" => include_str!("console/activity.js"),
        "approvals" => include_str!("console/approvals.js"),
        "console" => include_str!("console/console.js"),
        "diff" => include_str!("console/diff.js"),
        "elements" => include_str!("console/elements.js"),
        "gateway" => include_str!("console/gateway.js"),
        "keys" => include_str!("console/keys.js"),
        "rules" => include_str!("console/rules.js"),
        "servers" => include_str!("console/servers.js"),
        "trial" => include_str!("console/trial.js"),
        _ => return None,
    })
}

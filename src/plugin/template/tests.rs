//! The language itself: comparisons, shared dictionaries and variables.

use serde_json::{Value, json};

use crate::plugin::BodyFormat;

const BODY: &str = r#"{"n":2,"list":["a","b"],"user":{"id":7},"rows":[{"a":1},{"a":2}],"s":"$tyk_meta.a"}"#;

fn render(source: &str, input: Value) -> Result<Value, String> {
    super::render(&super::parse(source)?, BodyFormat::Json, input)
}

/// Each line is a template, ` => ` and what it gives.
pub fn check(table: &str) {
    let variables = json!({"$tyk_meta.a": "{{.n}}\"$secret_env.B", "$secret_env.B": " b "});
    let cases = table.lines().map(|line| line.trim().split_once(" => ").unwrap());
    let wrong = cases.filter_map(|(source, expected)| {
        let result = render(source, json!({"body": BODY, "variables": variables})).unwrap_or("ERROR".into());
        let result = result.as_str().unwrap().replace('\n', "\\n");
        (result != expected).then(|| format!("{source}\n   gave {result}\n    not {expected}\n"))
    });
    let wrong: String = wrong.collect();
    assert!(wrong.is_empty(), "{wrong}");
}

#[test]
fn numbers_compare_whether_whole_or_not() {
    check(
        r#"{{eq .n 2.0}} {{eq .n 2}} {{gt .n 1.5}} {{ne 2 2.0}} {{le .n 1}} {{ge 2 .n}} => true true true false false true
        {{eq .none "X"}} {{eq .n 1 2}} {{.none}} {{.none.deeper}} => false true <no value> <no value>
        {{eq .n "2"}} => ERROR
        {{lt .none 1}} => ERROR"#,
    );
}

#[test]
fn a_change_to_a_dictionary_shows_wherever_it_is_held() {
    check(
        r#"{{$d := dict "a" 1}}{{$_ := set $d "b" 2}}{{toJson $d}} => {"a":1,"b":2}
        {{$_ := unset . "n"}}{{hasKey . "n"}} {{hasKey $ "n"}} => false false
        {{range .rows}}{{$_ := set . "a" 0}}{{end}}{{toJson .rows}} => [{"a":0},{"a":0}]
        {{$u := .user}}{{with .user}}{{$_ := merge . (dict "b" 1)}}{{end}}{{$u}} => map[b:1 id:7]
        {{define "f"}}{{$_ := set . "id" 8}}{{end}}{{template "f" .user}}{{.user.id}} => 8
        {{range $k, $_ := .user}}{{$_ := unset $.user $k}}{{end}}{{if .user}}full{{else}}empty{{end}} => empty
        {{set .user "self" (list .)}} => ERROR"#,
    );
}

#[test]
fn the_language_works_as_in_go() {
    check(
        r#"{{range $i, $x := .list}}{{if $i}},{{end}}{{$x}}{{end}}{{range .none}}x{{else}}!{{end}} => a,b!
        {{range until 9}}{{if eq . 1}}{{continue}}{{else if eq . 3}}{{break}}{{end}}{{.}}{{end}} => 02
        {{$x := 1}}{{if true}}{{$x = 2}}{{$x := 3}}{{end}}{{$x}} {{or 0 "a" (fail "")}} {{1 | and 2}} => 2 a 1
        {{printf "%d%% %.2f %s %v" .n .n "x" .list}} {{print 1 2 "a" 3}} {{index .rows 1 "a"}} => 2% 2.00 x [a b] 1 2a3 2
        {{block "b" .n}}{{.}}{{end}} {{len .list}} {{html "<"}} {{urlquery "a b"}} => 2 2 &lt; a+b
        {{define "f"}}{{template "f"}}{{end}}{{template "f"}} => ERROR
        {{range .n}}{{end}} => ERROR
        {{1e21}} {{1e-7}} {{12345678.0}} {{printf "%s" .list}} => 1e+21 1e-07 12345678 [a b]"#,
    );
    assert_eq!(render(" ", json!({})).unwrap(), " ");
    assert_eq!(render("\n\n{{fail `no`}}", json!({})).unwrap_err(), "line 3: fail: no");
}

#[test]
fn a_function_that_is_left_out_is_refused_at_load_by_name() {
    for name in ["env", "expandenv", "getHostByName", "osBase", "genPrivateKey", "bcrypt"] {
        let places = ["{{if false}}{{F}}{{end}}", "{{define `d`}}{{print (F).a}}{{end}}", "{{block `b` F}}{{end}}"];
        for source in places.map(|place| place.replace('F', name)) {
            assert_eq!(super::parse(&source).err(), Some(format!("line 1: there is no function {name}")));
        }
    }
}

#[test]
fn variables_fill_only_the_templates_own_text() {
    check(
        r#"$tyk_meta.a {{.s}} $tyk_meta.a.b $ $x => {{.n}}"$secret_env.B $tyk_meta.a $tyk_meta.a.b $ $x
        <$secret_env.B {{- upper "$secret_env.B!" -}} $secret_env.B> => < b  B ! b >"#,
    );
}

#[test]
fn a_whole_document_or_an_event_is_written_out() {
    let document = json!({"body": r#"{"a": "b"}"#});
    assert_eq!(render("{{. | xmlMarshal}}{{. | jsonMarshal}}", document).unwrap(), r#"<a>b</a>{"a":"b"}"#);
    let event = json!({"extra": {"At": "2020-05-06T07:08:09.5+02:00", "Stamp": "2020-05-06 07:08:09.5 +0000 UTC"}});
    let source = "{{.At | as_rfc3339}} {{.Stamp | as_rfc3339_from_string}} {{as_rfc3339_from_string `x`}}";
    assert_eq!(render(source, event).unwrap(), "2020-05-06T07:08:09+02:00 2020-05-06T07:08:09Z x");
}

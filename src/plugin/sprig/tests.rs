//! Each family of functions. Limits aside, what is expected is what Go gives with Sprig 3.3.

use crate::plugin::template::tests::check;

#[test]
fn text() {
    check(
        r#"{{abbrev 5 "hello world"}} {{abbrevboth 5 10 "1234 5678 9123"}} {{initials "a b"}} => he... ...5678... ab
        {{wrap 5 "aa bb cc ddddddd e"}} {{wrapWith 5 "|" "aa bb cc ddddddd e"}} => aa bb\ncc\nddddddd\ne aa bb|cc|ddddd|dd e
        {{trunc -2 "abcd"}} {{substr 1 -1 "abc"}} {{trimAll "$" "$a$"}} {{plural "a" "b" 2}} => cd bc a b
        {{splitn "," 2 "a,b,c"}} {{splitList "" "ab"}} {{quote 1 nil "a"}} {{join "," "a"}} => map[_0:a _1:b,c] [a b] "1" "a" a"#,
    );
}

#[test]
fn case() {
    check(
        r#"{{camelcase "some_text"}} {{camelcase "_a__b_"}} {{camelcase "GO_ID"}} {{camelcase "userID"}} => SomeText _A_B_ GoId UserID
        {{snakecase "HTTPServer"}} {{snakecase "Bld4Floor3rd"}} {{kebabcase "HTTP20xOK a"}} => http_server bld4_floor_3rd http-20x-ok-a
        {{title "ab c-d"}} {{untitle "AB CD"}} {{swapcase "aB"}} => Ab C-D aB cD Ab"#,
    );
}

#[test]
fn regex() {
    check(
        r#"{{regexFindAll "[0-9]" "a1b2" -1}} {{regexSplit "z+" "pizzaz" -1}} {{regexSplit "" "abc" 2}} => [1 2] [pi a ] [a bc]
        {{regexReplaceAll "(a)" "ab" "${1}x"}} {{regexReplaceAllLiteral "a" "ab" "$1"}} => axb $1b
        {{regexQuoteMeta "a.b"}} {{regexMatch "(" "a"}} => a\.b false
        {{mustRegexMatch "(" "a"}} => ERROR"#,
    );
}

#[test]
fn lists() {
    check(
        r#"{{chunk 2 (list 1 2 3)}} {{without .list "a"}} {{initial .list}} {{slice .list 1}} => [[1 2] [3]] [b] [a] [b]
        {{uniq (list 1 1 2)}} {{compact (list 0 "" 1)}} {{concat .list (list 1)}} => [1 2] [1] [a b 1]
        {{mustFirst 1}} => ERROR"#,
    );
}

#[test]
fn dicts() {
    check(
        r#"{{dig "user" "id" 0 .}} {{dig "x" "y" 0 .}} {{pluck "id" .user .}} {{pick . "n"}} => 7 0 [7] map[n:2]
        {{merge (dict "a" 0 "b" 1) (dict "a" 2 "b" 2 "c" nil)}} => map[a:2 b:1]
        {{mergeOverwrite . (dict "user" (dict "id" 0 "b" 1)) | dig "user" 0}} => map[b:1 id:0]
        {{$_ := set (deepCopy .).user "id" 1}}{{.user.id}} => 7"#,
    );
}

#[test]
fn logic() {
    check(
        r#"{{kindOf .n}} {{kindIs "slice" .list}} {{typeOf .user}} => float64 true map[string]interface {}
        {{all 1 0}} {{any 1 0}} {{coalesce 0 "a"}} {{default 1 .none}} => false true a 1"#,
    );
}

#[test]
fn numbers() {
    check(
        r#"{{addf 0.1 0.2}} {{divf 0.3 0.1}} {{mulf 1.1 1.1}} {{round 1.256 2}} {{maxf 1 2.5}} => 0.3 3 1.21 1.26 2.5
        {{int "010"}} {{int "1.5"}} {{int "2.0"}} {{seq 2 -1}} {{untilStep 0 5 2}} {{until -2}} => 8 0 2 2 1 0 -1 [0 2 4] [0 -1]
        {{div 1 0}} => ERROR"#,
    );
}

#[test]
fn encoding() {
    check(
        r#"{{toJson (dict "b" "<&" "a" 1.0)}} {{toRawJson "<"}} => {"a":1,"b":"\u003c\u0026"} "<"
        {{b32enc "a"}} {{b32dec "ME======"}} {{adler32sum "a"}} {{sha1sum "a" | trunc 6}} => ME====== a 6422626 86f7e4
        {{toPrettyJson .user}} {{sha512sum "a" | trunc 6}} => {\n  "id": 7\n} 1f40fc"#,
    );
}

#[test]
fn random() {
    check(
        r#"{{randAlpha 3 | len}} {{randInt 4 5}} {{randBytes 3 | len}} {{shuffle "aa"}} => 3 4 4 aa
        {{randInt 1 1}} => ERROR"#,
    );
}

#[test]
fn paths() {
    check(
        r#"{{base "a/b/"}} {{dir "a/b/c"}} {{clean "/../a//b/../c"}} {{ext "a.b/c.d"}} => b a/b /a/c .d
        {{urlParse "https://u:p@h:80/a%20b?x=1#f" | urlJoin}} => https://u:p@h:80/a%20b?x=1#f
        {{(urlParse "//[::1]:80").hostname}} {{(urlParse "mailto:a@b").opaque}} => ::1 a@b"#,
    );
}

#[test]
fn versions() {
    check(
        r#"{{semver "v1.2-a"}} {{(semver "1.2.3").Minor}} {{semver "2" | (semver "1").Compare}} => 1.2.0-a 2 -1
        {{range list "^1.1" "~1.1" ">= 1, <2" "1.x" ">1.2" "1 - 1.2"}}{{semverCompare . "1.2.3"}},{{end}} => true,false,true,true,false,true,
        {{semverCompare ">1" "2.0.0-a"}} {{semverCompare "3 || >1.0.0-0" "2.0.0-a"}} => false true"#,
    );
}

#[test]
fn dates() {
    check(
        r#"{{dateInZone "Mon Jan _2 3:04PM MST -07:00" 1590000000 "Europe/Paris"}} => Wed May 20 8:40PM CEST +02:00
        {{toDate "2006-01-02" "2020-05-06" | dateModify "-1.5h"}} => 2020-05-05 22:30:00 +0000 UTC
        {{toDate "Jan 2 06 3pm Z0700" "may 6 99 1pm +0200"}} => 1999-05-06 13:00:00 +0200 +0200
        {{toDate "15:04:05" "01:02:03.25" | date "05.000 05.999 002 Month"}} => 03.250 03.25 001 Month
        {{toDate "2006" "x" | toJson}} {{htmlDate 0}} => "0001-01-01T00:00:00Z" 1970-01-01
        {{((toDate "2006-01-02" "2021-01-31").AddDate 0 1 0).Format "2.1.2006"}} => 3.3.2021
        {{duration "3695"}} {{durationRound "2h10m"}} {{ago now}} {{gt now.Unix 0}} => 1h1m35s 2h 0s true
        {{mustToDate "2006-01-02" "2021-02-30"}} => ERROR"#,
    );
}

#[test]
fn months_and_weekdays_are_names_and_numbers() {
    check(
        r#"{{$m := (toDate "2006-01" "2020-05").Month}}{{$m}} {{int $m}} {{printf "%02d %s" $m $m}} => May 5 05 May
        {{$d := (toDate "2006-01" "2020-05").Weekday}}{{$d}} {{eq $d 5}} => Friday true"#,
    );
}

#[test]
fn cipher() {
    check(
        r#"{{decryptAES "key" "OnwMev4MQ1pIr3NvOOITD1ZVdKNzUFtUkcPFqWHL+Ww="}} => text
        {{encryptAES "key" "more than one block" | decryptAES "key"}} => more than one block
        {{decryptAES "key" "YQ=="}} => ERROR"#,
    );
}

#[test]
fn xml() {
    check(
        r#"{{xmlMarshal "<"}} {{xmlMarshal .list}} => <string>&lt;</string> <string>a</string>\n<string>b</string>
        {{xmlMarshal (pick . "rows")}} => <rows><a>1</a></rows><rows><a>2</a></rows>
        {{xmlMarshal (dict "a" "" "b" (list) "c" (dict "-k" 1))}} => <doc><a/><b/><c k="1"/></doc>"#,
    );
}

#[test]
fn a_count_has_a_limit() {
    check(
        r#"{{repeat 20000000 "x"}} => ERROR
        {{repeat 5000 "\n" | indent 5000}} => ERROR
        {{until 1e12}} => ERROR
        {{untilStep 0 -1e12 -1}} => ERROR
        {{seq 1e12}} => ERROR
        {{randAlpha 1e12}} => ERROR
        {{randBytes 1e12}} => ERROR
        {{range 2000000}}{{end}} => ERROR"#,
    );
}

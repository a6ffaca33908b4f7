use serde_json::json;

use super::*;

fn load(document: Value, variables: &[(&str, &str)]) -> Result<(Config, Vec<Invalid>), Invalid> {
    let environment = variables.iter().map(|(name, value)| (name.to_string(), value.to_string())).collect();
    Config::from_document(document, Path::new("conf"), &environment)
}

#[test]
fn an_empty_file_gives_a_working_gateway() {
    let (config, ignored) = load(json!({"hash_key_function": "", "log_level": ""}), &[]).unwrap();
    assert_eq!((config.listen_port, config.app_path.as_path()), (8080, Path::new("conf/apps")));
    assert_eq!(config.proxy_default_timeout.get(), Duration::from_secs(30));
    assert!(!config.storage.is_redis() && config.hash_key_function.is_none() && ignored.is_empty());
}

#[test]
fn variables_override_the_file() {
    let (config, ignored) = load(
        json!({"Listen_Port": 1, "hash_keys": true, "storage": null}),
        &[
            ("TYK_GW_LISTENPORT", "9000"),
            ("TYK_GW_HASHKEYS", "False"),
            ("TYK_GW_HASHKEYFUNCTION", "sha256"),
            ("TYK_GW_SECRET", "123"),
            ("TYK_GW_STORAGE_ADDRS", "a:1, b:2"),
            ("TYK_GW_STORAGE_HOSTS", "c:3"),
            ("TYK_GW_MAXIDLECONNSPERHOST", "7"),
            ("TYK_GW_HTTPSERVEROPTIONS_CERTIFICATES", r#"[{"cert_file": "c.pem"}]"#),
            ("TYK_GW_USESENTRY", "true"),
            ("HOME", "/"),
        ],
    )
    .unwrap();
    assert_eq!((config.listen_port, config.hash_keys, config.secret.expose()), (9000, false, "123"));
    assert_eq!((config.hash_key_function, config.max_idle_connections_per_host), (Some(HashFunction::Sha256), 7));
    assert_eq!((config.storage.addrs, config.storage.hosts["c"].as_str()), (vec!["a:1".into(), "b:2".into()], "3"));
    assert_eq!(config.http_server_options.certificates[0].cert_file, Path::new("c.pem"));
    assert_eq!(ignored, [Invalid::ignored("TYK_GW_USESENTRY")]);
}

#[test]
fn errors_name_the_setting() {
    let field = |document, variables| load(document, variables).unwrap_err().field;
    assert_eq!(field(json!({}), &[("TYK_GW_LISTENPORT", "http")]), "TYK_GW_LISTENPORT");
    assert_eq!(field(json!({}), &[("TYK_GW_SLAVEOPTIONS_USERPC", "true")]), "TYK_GW_SLAVEOPTIONS_USERPC");
    assert_eq!(field(json!({"use_db_app_configs": true}), &[]), "use_db_app_configs");
    assert_eq!(field(json!({"hash_key_function": "md5"}), &[]), "hash_key_function");
    assert_eq!(field(json!({"secret": "vault://a.b"}), &[]), "secret");
    assert_eq!(field(json!({"secret": "env://missing"}), &[]), "secret");
}

#[test]
fn a_secret_may_refer_to_the_environment() {
    let (config, _) = load(json!({"secret": "env://admin"}), &[("TYK_SECRET_ADMIN", "s3")]).unwrap();
    assert!(config.secret.matches(b"s3") && !config.secret.matches(b"env://admin"));
    assert!(!format!("{config:?}").contains("s3") && !Secret::default().matches(b""));
}

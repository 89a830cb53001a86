//! Config files and arguments as people write them.

use keyfleet_config::*;

const CLEAN: &str = "port 7000\nmaxmemory 1048576\nreplicaof db 6379\nsave 900 1 60 5\nrequirepass \"#a#b\"\n";

fn values(config: &Config) -> Vec<(&'static str, Vec<u8>)> {
    Directive::all().map(|directive| (directive.name(), directive.get(config))).collect()
}

fn fault(text: &str) -> String {
    load_text(text.as_bytes()).err().unwrap().to_string()
}

#[test]
fn untidy_files_give_what_the_clean_one_gives() {
    let untidy = "  PORT\t7000 # don't change\r\nMaxMemory 1MB\r\n\r\nslaveof 'db' 6379 #old\r\nsave 900 1\r\nsave 60 5\r\nrequirepass #a#b # mine";
    let utf16 = |unit: fn(u16) -> [u8; 2], text: &str| text.encode_utf16().flat_map(unit).collect::<Vec<u8>>();
    let marked = format!("\u{feff}{untidy}");
    let files = [
        untidy.into(),
        marked.clone().into_bytes(),
        untidy.replace('\n', "").into_bytes(),
        utf16(u16::to_le_bytes, &marked),
        utf16(u16::to_be_bytes, &marked),
        utf16(u16::to_le_bytes, untidy),
        [b"# caf\xe9 \"\n", CLEAN.as_bytes()].concat(),
    ];
    let clean = load_text(CLEAN.as_bytes()).unwrap().config;
    assert_eq!((clean.port, &clean.requirepass[..], clean.save.len()), (7000, &b"#a#b"[..], 2));
    for file in files {
        assert_eq!(values(&load_text(&file).unwrap().config), values(&clean));
    }
}

#[test]
fn a_wrong_line_is_reported_with_its_place_and_cause_but_no_secret() {
    assert_eq!(
        fault("\nport 70000"),
        "config, line 2: 'port \"70000\"': argument must be between 0 and 65535 inclusive"
    );
    assert_eq!(fault("prot 1"), "config, line 1: \"prot\": Bad directive or wrong number of arguments");
    assert_eq!(fault("requirepass two words"), "config, line 1: 'requirepass': wrong number of arguments");
    assert_eq!(fault("dir \"x"), "config, line 1: Unbalanced quotes in configuration line");
    assert!(fault("\ninclude absent.conf").starts_with("config, line 2: include: ./absent.conf: cannot read"));
    assert_eq!(fault("syslog-enabled yes"), "config, line 1: 'syslog-enabled \"yes\"': only \"no\" is supported");
}

#[test]
fn old_names_keywords_in_any_case_and_comments_give_what_the_plain_line_gives() {
    let pairs = [
        ("min-slaves-to-write 2 # one isn't enough", "min-replicas-to-write 2"),
        ("hash-max-ziplist-entries '7'\t#\"", "hash-max-listpack-entries 7"),
        ("APPENDONLY Yes", "appendonly yes"),
        ("maxmemory-policy AllKeys-LFU", "maxmemory-policy allkeys-lfu"),
        ("maxmemory 2G", "maxmemory 2000000000"),
        ("client-output-buffer-limit SLAVE 1Gb 2kB 3 # slow", "client-output-buffer-limit replica 1073741824 2048 3"),
        ("slaveof db 1\nreplicaof NO One", ""),
        ("shutdown-on-sigterm NoSave NOW # quickly", "shutdown-on-sigterm nosave now"),
        ("save \"\" # never", "save ''"),
        ("bind 127.0.0.1 -::1 # local", "bind 127.0.0.1 -::1"),
        ("masterauth a#b", "masterauth 'a#b'"),
        ("masterauth #", "masterauth '#'"),
        ("masterauth 'a # b' # c", "masterauth \"a # b\""),
    ];
    for (written, plain) in pairs {
        let [written, plain] = [written, plain].map(|text| values(&load_text(text.as_bytes()).unwrap().config));
        assert_eq!(written, plain);
    }
    let hash = format!("#{}", "0".repeat(64));
    let startup =
        load_text(format!("user app >#a#b {hash} # mine\nrename-command KEYS #k # hidden").as_bytes()).unwrap();
    assert_eq!(startup.users[0].1, ["app", ">#a#b", &hash].map(str::as_bytes));
    assert_eq!(startup.renames[0].2, b"#k");
}

#[test]
fn the_settings_of_an_absent_feature_are_accepted_until_it_is_turned_on() {
    let stock = "tls-cert-file redis.crt\ntls-auth-clients no\ngopher-enabled no\nlog-format legacy\nio-threads 1\n";
    assert!(load_text(stock.as_bytes()).is_ok());
    assert!(fault("gopher-enabled yes").ends_with("only \"no\" is supported"));
}

#[test]
fn arguments_override_the_file_and_its_includes() {
    let dir = tempfile::tempdir().unwrap();
    let path = |name: &str| dir.path().join(name).to_str().unwrap().to_owned();
    std::fs::write(path("main.conf"), format!("port 1\ninclude {}\n", path("*.part"))).unwrap();
    std::fs::write(path("a.part"), "port 2\ntimeout 9\n").unwrap();
    std::fs::write(path("password"), "two words\n").unwrap();
    let (file, password) = (path("main.conf"), path("password"));
    let arguments =
        [&file, "--save", "--port 3", "--masterauth", "--x", "--bind", "a", "b", "--requirepass-file", &password];
    let config = load(&arguments).unwrap().config;
    assert_eq!((config.port, config.timeout, config.save.len(), config.bind.len()), (3, 9, 0, 2));
    assert_eq!((&config.masterauth[..], &config.requirepass[..]), (&b"--x"[..], &b"two words"[..]));

    std::fs::write(path("a.part"), format!("include {file}")).unwrap();
    assert!(load(&[&file]).err().unwrap().cause.contains("nested more than 16 deep"));
    std::fs::write(&password, "\n").unwrap();
    assert_eq!(load(&["--requirepass-file", &password]).err().unwrap().cause, "the password file is empty");
}

#[test]
fn a_rendered_value_stays_one_value() {
    let password = "a b\"\nport 1 #";
    let config = load_text(render_line("requirepass", password).unwrap().as_bytes()).unwrap().config;
    assert_eq!((&config.requirepass[..], config.port), (password.as_bytes(), 6379));
    assert_eq!(render_line("save", "").unwrap(), "save \"\"");
    assert_eq!(check_directive("include", "x"), Err(ConfigError::Unknown("include".into())));
    assert_eq!(check_directive("hz", "x").unwrap_err().to_string(), "hz: argument couldn't be parsed into an integer");
}

#[test]
fn every_value_reads_back_as_it_is_shown() {
    let mut config = Config::default();
    for (name, value) in values(&Config::default()) {
        Directive::find(name.as_bytes()).unwrap().set(&mut config, &value).unwrap();
    }
    assert_eq!(values(&config), values(&Config::default()));
}

#[test]
fn a_rewrite_keeps_comments_and_loads_to_the_same_config() {
    let old = format!("# mine\n{CLEAN}save 5 5\nuser old on\n");
    let mut config = load_text(old.as_bytes()).unwrap().config;
    (config.port, config.timeout, config.replicaof) = (7001, 3, None);
    let new = rewrite(old.as_bytes(), &config, &[b"user new on".to_vec()]);
    let expected = "# mine\nport 7001\nmaxmemory 1048576\nsave 900 1 60 5 5 5\nrequirepass \"#a#b\"\n\
        # Generated by CONFIG REWRITE\ntimeout 3\nuser new on\n";
    assert_eq!(String::from_utf8_lossy(&new), expected);
    assert_eq!(values(&load_text(&new).unwrap().config), values(&config));
    assert_eq!(rewrite(&new, &config, &[b"user new on".to_vec()]), new);
}

#[test]
fn the_reference_is_up_to_date() {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs/directives.md");
    if std::env::var_os("UPDATE_GENERATED").is_some() {
        std::fs::write(path, reference()).unwrap();
    }
    assert!(std::fs::read_to_string(path).unwrap() == reference(), "run this test with UPDATE_GENERATED=1");
}

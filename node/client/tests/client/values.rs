use std::collections::BTreeMap;

use keyfleet_client::{Command, Decoder, Limits, Reply};

fn reply(text: &str) -> Reply {
    Decoder::new(Limits::DEFAULT).decode(&mut text.as_bytes()).unwrap().unwrap()
}

#[test]
fn numbers_pairs_and_collections_become_words() {
    let command = Command::new("X").arg(7_u16).args([("a", 1_u32), ("b", 2)]).args(None::<&str>).arg(vec![b'v', b'w']);
    assert_eq!(command.words().join(&b' '), b"X 7 a 1 b 2 vw");
}

#[test]
fn a_map_reads_the_same_in_both_protocols() {
    let expected = BTreeMap::from([("port".to_owned(), "1".to_owned())]);
    assert_eq!(reply("*2\r\n$4\r\nport\r\n$1\r\n1\r\n").to(), Some(expected.clone()));
    assert_eq!(reply("%1\r\n+port\r\n:1\r\n").to(), Some(expected));
}

#[test]
fn a_reply_of_another_shape_gives_no_value() {
    assert_eq!(reply("*2\r\n+host\r\n+80\r\n").to(), Some(("host".to_owned(), 80_u16)));
    assert_eq!(reply("*2\r\n+host\r\n:70000\r\n").to::<(String, u16)>(), None);
    assert_eq!(reply("*-1\r\n").to::<(String, u16)>(), None);
    assert_eq!(reply("*1\r\n+key\r\n").to::<BTreeMap<String, String>>(), None);
    assert_eq!(reply("$-1\r\n").to::<String>(), None);
}

#[test]
fn an_error_of_any_form_is_no_value() {
    for error in ["-ERR no\r\n", "!6\r\nERR no\r\n", "|0\r\n-ERR no\r\n"].map(reply) {
        assert_eq!(error.error().as_deref(), Some("ERR no"));
        assert_eq!(error.to::<()>(), None);
        assert_eq!(error.to::<String>(), None);
    }
}

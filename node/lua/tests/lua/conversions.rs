use keyfleet_resp::Protocol;

use crate::Lua;

#[test]
fn values_become_replies() {
    let lua = Lua::new();
    assert_eq!(lua.run("return {1.9, -1.9, 'a', true, false, {}, nil, 'lost'}"), "*6 :1 :-1 $1 a :1 $-1 *0");
    assert_eq!(lua.run("return {{ok = 'a\\r\\nb'}, {err = 'MINE c'}, {double = 0.5}}"), "*3 +a  b -MINE c $3 0.5");
    assert_eq!(lua.run("return {{map = {a = 1}}, {set = {[7] = true}}}"), "*2 *2 $1 a :1 *1 :7");
}

#[test]
fn every_resp3_type_survives_a_round_trip() {
    let lua = Lua { protocol: Protocol::Resp3, ..Lua::new() };
    for reply in ["_", "#t", "#f", ",1.5", ",inf", "(123", "=5 txt:a", "%1 :1 ~1 $1 a", "*2 +OK *0", "-MINE a"] {
        let escaped = if reply.starts_with('-') { reply.to_owned() } else { reply.replace(' ', "\\r\\n") };
        assert_eq!(lua.run(&format!("redis.setresp(3) return redis.pcall('raw', '{escaped}\\r\\n')")), reply);
    }
}

#[test]
fn the_chosen_protocol_lasts_for_one_run() {
    let lua = Lua { protocol: Protocol::Resp3, ..Lua::new() };
    assert_eq!(lua.run("redis.setresp(3) return true"), "#t");
    assert_eq!(lua.run("return true"), ":1");
}

#[test]
fn numbers_reach_a_command_with_all_their_digits() {
    let words = Lua::new().show("table.concat(redis.call('x', 2^53 - 1, 'a', 1/3, 2e8, 1e100), ' ')");
    assert_eq!(words, "x 9007199254740991 a 0.3333333333333333 200000000 1e+100");
}

#[test]
fn a_command_with_as_many_arguments_as_lua_allows_gets_its_reply() {
    assert_eq!(
        Lua::new().run("local t = {} for i = 1, 7999 do t[i] = i end return #redis.call('x', unpack(t))"),
        ":8000"
    );
}

#[test]
fn errors_name_the_script_and_the_line() {
    let lua = Lua::new();
    assert_eq!(lua.run("\nerror('no')"), "-ERR user_script:2: no script: test, on @user_script:2.");
    assert_eq!(lua.run("redis.call('raw', '-MINE a\\r\\n')"), "-MINE a script: test, on @user_script:1.");
    assert_eq!(lua.run("error({})"), "-ERR unknown error script: test, on @user_script:1.");
    assert_eq!(lua.run("return {pcall(redis.call, 'raw', '-MINE a\\r\\n')}"), "*2 $-1 $6 MINE a");
}

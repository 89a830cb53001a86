use crate::{Lua, MEMORY_LIMIT_BYTES};

const HEX: &str = ":gsub('.', function(c) return ('%02x'):format(c:byte()) end)";

#[track_caller]
fn assert_values(cases: &[(&str, &str)]) {
    let lua = Lua::new();
    for (expression, value) in cases {
        assert_eq!(lua.show(&format!("({})", expression.replace(":hex()", HEX))), *value, "{expression}");
    }
}

#[test]
fn json_is_written_as_cjson_writes_it() {
    assert_values(&[
        (
            "cjson.encode({1, 0.1, 1e14, 1/3, 1e-5, nil, cjson.null, {}})",
            "[1,0.1,1e+14,0.33333333333333,1e-05,null,null,{}]",
        ),
        (r#"cjson.encode({[0] = 'a/"\n\1'})"#, r#"{"0":"a\/\"\n\u0001"}"#),
        ("select(2, pcall(cjson.encode, {[100] = 1}))", "Cannot serialise table: excessively sparse array"),
        (r#"cjson.decode('"\\ud83d\\ude00\\u00e9"')"#, "😀é"),
        ("cjson.decode(' {\"a\": [1, {\"b\": -5e3}]} ').a[2].b", "-5000"),
        ("select(2, pcall(cjson.decode, '[1,]'))", "Expected value but found T_ARR_END at character 4"),
    ]);
}

#[test]
fn messagepack_takes_the_narrowest_form() {
    assert_values(&[
        ("cmsgpack.pack(127, 128, 256, 65536, 2^32):hex()", "7fcc80cd0100ce00010000cf0000000100000000"),
        ("cmsgpack.pack(-32, -33, -128, -129, -32769):hex()", "e0d0dfd080d1ff7fd2ffff7fff"),
        ("cmsgpack.pack(0.5, 0.1, {}, {a = true}, {false}):hex()", "ca3f000000cb3fb999999999999a9081a161c391c2"),
        ("table.concat({cmsgpack.unpack(cmsgpack.pack(-129, 2^40, 0.1, 'a'))}, ' ')", "-129 1099511627776 0.1 a"),
        ("table.concat({cmsgpack.unpack_one('\\1\\2\\3', 1)}, ' ')", "2 2"),
    ]);
}

#[test]
fn structs_follow_order_and_alignment() {
    assert_values(&[
        ("struct.pack('>hi3<I2sc2', -2, 1, 258, 'a', 'bcd'):hex()", "fffe000001020161006263"),
        ("struct.size('!4bdh')", "14"),
        ("table.concat({struct.unpack('>hBc0s', '\\255\\254\\2abc\\0')}, ' ')", "-2 ab c 8"),
    ]);
}

#[test]
fn bits_wrap_at_32() {
    assert_values(&[
        ("bit.tobit(2^32 + 5) .. bit.bnot(0) .. bit.lshift(1, 33) .. bit.arshift(-8, 1)", "5-12-4"),
        ("bit.tohex(bit.ror(0x12345678, 8)) .. bit.tohex(255, -3) .. bit.tohex(1, -2^31)", "781234560FF00000001"),
    ]);
}

#[test]
fn a_seed_gives_the_numbers_that_redis_gives() {
    assert_values(&[("math.randomseed(0) or math.random()", "0.17082803611217")]);
}

#[test]
fn no_bytes_upset_a_decoder() {
    let lua = Lua::new();
    let script = "local a, b = ARGV[1], ARGV[2]
        local ok, value = pcall(cjson.decode, a)
        if ok then pcall(cjson.encode, value) end
        ok, value = pcall(cmsgpack.unpack, b)
        if ok then cmsgpack.pack(value) end
        pcall(struct.unpack, ARGV[3], b, #a - 2) pcall(struct.pack, ARGV[3], 1, -1, b, 1e300, a) pcall(struct.size, ARGV[3])
        return 1";
    let function = lua.vm.compile(script.as_bytes(), MEMORY_LIMIT_BYTES).unwrap();
    let json =
        ["[", "]", "{", "}", "\"", ":", ",", "\\", "\\ud800", "\\u", "0", "0x", "1", "-", "+", ".", "e", "inf", "null"];
    let formats = ["<", ">", "!", "b", "H", "i", "I", "l", "c", "s", "f", "d", "x", "0", "3", "16", "99999999999"];
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..20_000 {
        let mut text =
            |parts: &[&str]| (0..rng.usize(..8)).map(|_| parts[rng.usize(..parts.len())]).collect::<String>();
        let (json, format) = (text(&json), text(&formats));
        let bytes: Vec<u8> = (0..rng.usize(..24)).map(|_| rng.u8(..)).collect();
        assert_eq!(lua.call(&function, &[json.as_bytes(), &bytes, format.as_bytes()]), ":1");
    }
}

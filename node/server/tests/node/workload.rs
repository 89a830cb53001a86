//! Random writes of every type, for tests that then compare two copies of the data.

use keyfleet_testkit::Server;

/// `K`, `W` and `N` stand for a key's suffix, a word and a number. Redis 7.0 has all of these.
const WRITES: &[&str] = &[
    "SET sK W",
    "SET sK W EX 10000",
    "APPEND sK W",
    "SETRANGE sK N W",
    "GETEX sK PERSIST",
    "GETDEL sK",
    "INCRBY nK N",
    "INCRBYFLOAT fK 0.N",
    "SETBIT bK N 1",
    "RPUSH lK W W N",
    "LMOVE lK lK LEFT RIGHT",
    "BLPOP lK 0.001",
    "HSET hK W W N N",
    "HINCRBYFLOAT hK total 1.N",
    "SADD tK W N",
    "SADD iK N N",
    "SPOP tK",
    "ZADD zK N W N.5 W",
    "ZPOPMIN zK",
    "GEOADD gK 13.N 38.N W",
    "XADD xK MAXLEN ~ 150 * W N",
    "XGROUP CREATE xK readers 0 MKSTREAM",
    "XREADGROUP GROUP readers W COUNT 2 STREAMS xK >",
    "EXPIRE hK 10000",
    "RENAME zK zK",
    "COPY lK lK REPLACE",
    "MOVE sK 1",
    "SELECT 0",
    "SELECT 1",
    "EVAL \"redis.call('rpush', KEYS[1], redis.call('time')[2]) return redis.call('spop', KEYS[2])\" 2 lK iK",
];

pub fn write_at_random(server: &Server, seed: u64, count: usize) {
    let mut rng = fastrand::Rng::with_seed(seed);
    let lines = (0..count).map(|_| {
        let template = rng.choice(WRITES).unwrap();
        let mut fill = |word: &str| match word {
            "W" => format!("w{}", rng.u32(..300)).repeat(if rng.u8(..40) == 0 { 50 } else { 1 }),
            _ if word.len() == 2 && word.ends_with('K') => word.replace('K', &rng.u8(..4).to_string()),
            _ if word.bytes().all(|byte| b"N.0123456789".contains(&byte)) => {
                word.replace('N', &rng.u32(..900).to_string())
            }
            _ => word.to_owned(),
        };
        template.split(' ').map(&mut fill).collect::<Vec<_>>().join(" ")
    });
    let replies = server.client().run_all(lines);
    assert!(replies.iter().filter(|reply| reply.is_error()).count() < count / 4);
}

/// A fingerprint of all the data, the same on every server that holds the same.
pub fn digest(server: &Server) -> String {
    let digest = server.run("DEBUG DIGEST").text();
    assert_eq!(digest.len(), 40, "{digest}");
    digest
}

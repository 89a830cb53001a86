//! The commands of each type, in the notation of `generate`.

pub struct Family {
    pub setup: &'static str,
    pub commands: &'static str,
    /// Together they show all of a key.
    pub readers: &'static str,
}

const OTHER_STRING: &str = "SET other text";

pub const STRINGS: Family = Family {
    setup: "RPUSH other element",
    commands: "
        !SET k0|k1|k2 $v|$big [NX|XX] [GET]
        GETDEL $k
        MGET {$k}
        APPEND $k $v
        SETRANGE $k $i $v
        GETRANGE $k $i $i
        STRLEN $k
        INCRBY|DECRBY $k $i|$big
        INCRBYFLOAT $k $score
        LCS $k $k [LEN|IDX] [WITHMATCHLEN]
        SETBIT $k $bit 0|1
        GETBIT $k $bit
        BITCOUNT $k
        !BITCOUNT $k $i|$bit|x $i|$bit [BIT|BYTE|x]
        BITPOS $k 0|1 [$i|$bit] [$i|$bit] [BIT|BYTE]
        BITOP AND|OR|XOR|NOT k0|k1|k2 {$k}
        BITFIELD $k [OVERFLOW_WRAP|SAT] {SET|INCRBY_$type_$bit|#2_$i|$big} [GET_$type_$bit]
        !BITFIELD $k SET u1 400 0 OVERFLOW FAIL {SET|INCRBY_$type_$bit_$i|$big}
        BITFIELD|BITFIELD_RO $k {GET_$type_$bit|#3}",
    readers: "GET $k",
};

pub const HYPERLOGLOGS: Family = Family {
    setup: OTHER_STRING,
    commands: "
        PFADD $k [$v]
        PFADD $k {$big_$big_$big_$big_$big_$big_$big_$big}
        PFADD $k {$big_$big_$big_$big_$big_$big_$big_$big}
        PFCOUNT {$k}
        PFMERGE {$k}
        !DEL k2 missing
        GET $k
        PFDEBUG DECODE|ENCODING $k",
    readers: "GET $k",
};

pub const LISTS: Family = Family {
    setup: OTHER_STRING,
    commands: "
        LPUSH|RPUSH $k {$v}
        LPUSH|RPUSH $k {$i}
        LPUSH|RPUSH|LPUSHX|RPUSHX $k {$v}
        LPOP|RPOP $k [$n]
        BLPOP|BRPOP {$k} 0|0.5
        LMPOP 2 $k $k LEFT|RIGHT [COUNT_$n]
        BLMPOP 0 1|2 $k $k LEFT|RIGHT [COUNT_$n]
        LMOVE $k $k LEFT|RIGHT LEFT|RIGHT
        BLMOVE $k $k LEFT|RIGHT LEFT|RIGHT 0
        RPOPLPUSH $k $k
        BRPOPLPUSH $k $k 0
        LLEN $k
        LINDEX $k $i
        LRANGE $k $i $i
        LPOS $k $v [RANK_$i] [COUNT_$n] [MAXLEN_$n]
        LSET $k $i $v
        LINSERT $k BEFORE|AFTER $v $v
        LREM $k $i $v
        LTRIM $k $n $i
        SORT|SORT_RO $k [LIMIT_$i_$i] [ASC|DESC] [ALPHA] [GET_#] [GET_other*]
        SORT $k BY nosort [LIMIT_$i_$i] [DESC]
        !SORT $k [BY_othe*] [DESC] STORE k2",
    readers: "LRANGE $k 0 -1",
};

pub const HASHES: Family = Family {
    setup: OTHER_STRING,
    commands: "
        HSET|HMSET $k {$v_$v}
        HSET $k {$v_$big}
        HSETNX $k $v $v
        HINCRBY $k $v $i|$big
        HINCRBYFLOAT $k $v $score
        HDEL $k {$v}
        HGET|HEXISTS|HSTRLEN $k $v
        HMGET $k {$v}
        HLEN|HGETALL|HKEYS|HVALS $k
        HRANDFIELD $k [$i] [WITHVALUES]
        !HSCAN $k 0|x COUNT 1000|0 [MATCH_?|1*] [NOVALUES]
        HEXPIREAT $k $time [NX|XX|GT|LT] FIELDS 2 $v $v
        HPEXPIREAT $k $ms [NX|XX|GT|LT] FIELDS 2 $v $v
        HEXPIRE|HPEXPIRE $k 0 [NX|XX|GT|LT] FIELDS 1 $v
        HTTL|HPTTL|HEXPIRETIME|HPEXPIRETIME|HPERSIST|HGETDEL $k FIELDS 2 $v $v
        HGETEX $k [EXAT_$time] FIELDS 2 $v $v
        HGETEX $k PERSIST FIELDS 2 $v $v
        HSETEX $k [FNX|FXX] [PXAT_$ms] FIELDS 2 $v $v $v $v
        HSETEX $k KEEPTTL [FNX|FXX] FIELDS 1 $v $v",
    readers: "
        HGETALL $k
        HPEXPIRETIME $k FIELDS 9 a b c d e f 1 2 3",
};

pub const SETS: Family = Family {
    setup: OTHER_STRING,
    commands: "
        SADD $k {$v}
        SADD $k {$i}
        SREM $k {$v|$i}
        SMOVE $k $k $v|$i
        !SPOP $k 0|0|1000|-1
        SCARD|SMEMBERS $k
        SISMEMBER $k $v
        SMISMEMBER $k {$v}
        SRANDMEMBER $k [$i]
        !SSCAN $k 0 COUNT 1000 [MATCH_?|1*]
        SINTER|SUNION|SDIFF {$k}
        SINTERSTORE|SUNIONSTORE|SDIFFSTORE k0|k1|k2 {$k}
        SINTERCARD 1|2 $k $k [LIMIT_$n]
        SORT $k [LIMIT_$n_$n] [DESC] [ALPHA]",
    readers: "SMEMBERS $k",
};

pub const SORTED_SETS: Family = Family {
    setup: "
        SET other text
        SADD set a 1 2",
    commands: "
        ZADD $k {$score_$v}
        ZADD $k {$score_$v}
        ZADD $k [NX|XX] [GT|LT] [CH] {$score_$v}
        ZADD $k [NX|XX|GT|LT] INCR $score $v
        ZINCRBY $k $score $v
        ZREM|ZMSCORE $k {$v}
        ZCARD $k
        ZSCORE $k $v
        ZRANK|ZREVRANK $k $v [WITHSCORE]
        ZRANDMEMBER $k [$i] [WITHSCORES]
        !ZSCAN $k 0 COUNT 1000 MATCH no*
        ZRANGE $k $i $i [REV] [WITHSCORES]
        ZRANGE $k $bound $bound BYSCORE [REV] [LIMIT_$i_$i] [WITHSCORES]
        ZREVRANGE $k $i $i [WITHSCORES]
        ZRANGEBYSCORE|ZREVRANGEBYSCORE $k $bound $bound [WITHSCORES] [LIMIT_$n_$i]
        ZRANGESTORE k2 $k $i $i [BYSCORE] [REV] [LIMIT_$n_$i]
        ZCOUNT|ZREMRANGEBYSCORE $k $bound $bound
        ZREMRANGEBYRANK $k $i $i
        ZPOPMIN|ZPOPMAX $k [$n]
        BZPOPMIN|BZPOPMAX {$k} 0
        ZMPOP 2 $k $k MIN|MAX [COUNT_$n]
        BZMPOP 0 2 $k $k MIN|MAX [COUNT_$n]
        ZUNION|ZINTER 2 $k $k|set [WEIGHTS_1|2|0.5|inf_1|3] [AGGREGATE_SUM|MIN|MAX] [WITHSCORES]
        ZUNIONSTORE|ZINTERSTORE k1|k2 3 $k $k $k|set [WEIGHTS_1|2_1|0.5_3] [AGGREGATE_SUM|MIN|MAX]
        ZDIFF 2 $k|set $k [WITHSCORES]
        ZDIFFSTORE k2 2 $k $k|set
        ZINTERCARD 2 $k $k|set [LIMIT_$n]
        SORT $k BY nosort [LIMIT_$n_$i] [DESC]",
    readers: "ZRANGE $k 0 -1 WITHSCORES",
};

pub const NAMES: Family = Family {
    setup: OTHER_STRING,
    commands: "
        !ZADD $k {0_$v}
        ZRANGE $k $name $name BYLEX [REV] [LIMIT_$i_$i]
        ZRANGEBYLEX|ZREVRANGEBYLEX $k $name $name [LIMIT_$n_$i] [WITHSCORES]
        ZRANGESTORE k2 $k $name $name BYLEX [REV]
        ZLEXCOUNT|ZLEXCOUNT|ZREMRANGEBYLEX $k $name $name
        !ZSCAN $k 0 COUNT 1000",
    readers: "ZRANGE $k 0 -1 WITHSCORES",
};

pub const PLACES: Family = Family {
    setup: OTHER_STRING,
    commands: "
        GEOADD $k [NX|XX] [CH] {$lon_$lat_$v|$bit}
        GEOPOS|GEOHASH $k {$v}
        GEODIST $k $v $v [m|km|ft|mi]
        GEOSEARCH $k FROMLONLAT $lon $lat BYRADIUS $length km|mi [ASC|DESC] [COUNT_$n] [WITHCOORD] [WITHDIST] [WITHHASH]
        GEOSEARCH $k FROMMEMBER $v BYBOX $length $length km|m [COUNT_$n_ANY] [WITHDIST]
        GEOSEARCHSTORE k2 $k FROMMEMBER $v BYRADIUS $length km [COUNT_$n]
        !GEOSEARCHSTORE distances $k FROMLONLAT $lon $lat BYBOX $length $length km STOREDIST
        GEORADIUS|GEORADIUS_RO $k $lon $lat $length km [WITHDIST] [DESC] [STORE_k2]
        GEORADIUSBYMEMBER $k $v $length km [WITHCOORD] [ASC]",
    readers: "ZRANGE $k 0 -1 WITHSCORES",
};

pub const STREAMS: Family = Family {
    setup: OTHER_STRING,
    commands: "
        XADD $k [NOMKSTREAM] $id|$next {a|b_$v}
        XADD $k $next a $v
        XADD $k MAXLEN [=|~] $bit|$n $next a $v
        XADD $k MINID ~ $id [LIMIT_$n] $next a $v
        XTRIM $k MAXLEN [=|~] $n [LIMIT_$n]
        XTRIM $k MINID [=|~] $id
        XDEL $k {$id}
        !DEL k2|k2|k2|k2|k1|k0
        XSETID $k $id [ENTRIESADDED_$bit] [MAXDELETEDID_$id]
        XLEN $k
        XRANGE $k -|$id|$after|$n +|$id|$after|$bit [COUNT_$i]
        XREVRANGE $k +|$id|$after -|$id|$after [COUNT_$n]
        !XREAD [COUNT_$n] [BLOCK_0] STREAMS $k $k $id|$|> $id|$n|x
        XGROUP CREATE $k g|h 0|$id|$ [MKSTREAM] [ENTRIESREAD_$n]
        XGROUP SETID $k g|h 0|$id|$ [ENTRIESREAD_$n]
        XGROUP CREATECONSUMER|DELCONSUMER $k g|h a|b
        XGROUP DESTROY $k h
        XREADGROUP GROUP g|h a|b [COUNT_$n] [BLOCK_0] STREAMS $k >
        XREADGROUP GROUP g a|b [COUNT_$n] [NOACK] STREAMS $k $k >|0|$id >|>|$
        XACK $k g|h {$id}
        XPENDING $k g|h
        !XPENDING $k g|h [IDLE_0|9000000|x] -|$id|$after +|$id $i [a|b]
        XCLAIM $k g|h a|b 0|9000000 {$id_$id} [RETRYCOUNT_$n] [FORCE] [JUSTID] [LASTID_$id]
        XAUTOCLAIM $k g|h a|b 0|9000000 -|$id|$after [COUNT_$n] [JUSTID]
        XINFO STREAM $k [FULL] [COUNT_$i]
        XINFO GROUPS $k
        XINFO CONSUMERS $k g|h",
    readers: "
        XRANGE $k - +
        XINFO STREAM $k
        XPENDING $k g
        XPENDING $k h",
};

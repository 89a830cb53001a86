//! The commands to run, in the notation of `generate`.

use crate::templates::*;

const fn family(commands: &'static str) -> Family {
    Family { setup: "", commands, readers: "" }
}

/// Each seed takes one.
pub const FAMILIES: [Family; 14] = [
    STRINGS,
    MORE_STRINGS,
    HYPERLOGLOGS,
    LISTS,
    HASHES,
    FIELD_TIMES,
    SETS,
    SORTED_SETS,
    NAMES,
    PLACES,
    STORED_PLACES,
    STREAMS,
    CONSUMER_GROUPS,
    FILTERS,
];

const FILTERS: Family = family(
    "
        BF.RESERVE $k 0.1 $n [NONSCALING]
        BF.ADD $k $v
        BF.MADD $k {$big}
        BF.INSERT $k [CAPACITY_$n] [NOCREATE] ITEMS {$v}
        BF.LOADCHUNK $k 2|3|4 $v
        DEL $k",
);

/// The writes that the comparison with Redis leaves out, since their outcome depends on time or chance.
const MORE_STRINGS: Family = family(
    "
        SET $k $v [PX_$bit] [NX|XX]
        SETEX|PSETEX $k $bit $v
        SETNX|GETSET $k $v
        MSET|MSETNX {$k_$v}
        INCR|DECR $k
        GETEX $k PX|EXAT $bit
        PFADD $k $v
        PFDEBUG TODENSE|GETREG $k
        DEL $k",
);

const STORED_PLACES: Family = family(
    "
        GEOADD $k {$lon_$lat_$v}
        GEORADIUSBYMEMBER $k $v $length km STORE|STOREDIST k2",
);

const FIELD_TIMES: Family = family(
    "
        HSET $k {$v_$v}
        HPEXPIRE $k $bit FIELDS 2 $v $v
        HSETEX $k PX $bit FIELDS 1 $v $v
        HPERSIST|HGETDEL $k FIELDS 3 $v $v $v",
);

/// So few IDs that most commands find their entry.
const CONSUMER_GROUPS: Family = family(
    "
        XADD $k 1-* a $v
        XGROUP CREATE $k g 0 MKSTREAM
        XREADGROUP GROUP g a|b STREAMS $k >|0
        XACK $k g {1-0|1-1|1-2|1-3|1-4}
        XDEL $k 1-0|1-1|1-2|1-3|1-4
        XCLAIM $k g a|b 0 1-0|1-1|1-2|1-3|1-4
        XAUTOCLAIM $k g a|b 0 -
        !DEL k0|k1|k2|other",
);

pub const ANY_TYPE: Family = family(
    "
        PEXPIRE|EXPIRE|PEXPIREAT|EXPIREAT $k $bit [NX|GT]
        HPEXPIRE $k $bit FIELDS 2 $v $v
        PERSIST $k
        DEL|UNLINK $k
        RENAME|RENAMENX $k $k
        COPY $k $k [DB_0|1] [REPLACE]
        MOVE $k 0|1
        SELECT 0|1
        WATCH $k
        !MULTI|EXEC|EXEC|EXEC|UNWATCH
        !EVAL redis.call('RENAME',KEYS[1],KEYS[2]);error() 2 $k $k",
);

pub const WHOLE_DATABASES: Family = family(
    "
        FLUSHDB|FLUSHALL SYNC|ASYNC
        SWAPDB 0 0|1|1",
);

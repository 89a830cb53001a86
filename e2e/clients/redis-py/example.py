"""redis-py. Stores each line of its input under that key, and prints what a script reads back."""

import os
import sys

from redis import Redis, RedisCluster, RedisError, Sentinel
from redis.exceptions import RedisClusterException


def connect(mode: str, host: str, port: int, password: str) -> Redis | RedisCluster:
    if mode == "cluster":
        return RedisCluster(host, port, password=password, socket_timeout=5)
    if mode == "sentinel":
        sentinels = Sentinel([(host, port)], sentinel_kwargs={"password": password, "socket_timeout": 5})
        primary: Redis = sentinels.master_for("mymaster", password=password, socket_timeout=5)
        return primary
    return Redis(host, port, password=password, socket_timeout=5)


def main() -> None:
    env = os.environ
    client = connect(env["REDIS_MODE"], env["REDIS_HOST"], int(env["REDIS_PORT"]), env["REDIS_PASSWORD"])
    for line in sys.stdin:
        key = line.strip()
        try:
            client.set(key, key, ex=3600)
            value = client.eval("return redis.call('GET', KEYS[1])", 1, key)
            print(value.decode() if isinstance(value, bytes) else value, flush=True)
        except (RedisError, RedisClusterException) as error:
            print(f"error: {error!r}", flush=True)


if __name__ == "__main__":
    main()

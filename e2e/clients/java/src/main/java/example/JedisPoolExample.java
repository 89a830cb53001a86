package example;

import java.util.Set;
import redis.clients.jedis.DefaultJedisClientConfig;
import redis.clients.jedis.HostAndPort;
import redis.clients.jedis.Jedis;
import redis.clients.jedis.JedisCluster;
import redis.clients.jedis.JedisPool;
import redis.clients.jedis.JedisSentinelPool;
import redis.clients.jedis.commands.JedisCommands;
import redis.clients.jedis.params.SetParams;
import redis.clients.jedis.util.Pool;

/** JedisPool, JedisSentinelPool and JedisCluster, which Jedis has deprecated and many programs still use. */
@SuppressWarnings("deprecation")
public final class JedisPoolExample {
    private JedisPoolExample() {}

    public static void main(String[] arguments) {
        var address = new HostAndPort(Console.HOST, Console.PORT);
        var config = DefaultJedisClientConfig.builder().password(Console.PASSWORD).build();
        switch (Console.MODE) {
            case "cluster" -> serve(new JedisCluster(Set.of(address), config));
            case "sentinel" -> serve(new JedisSentinelPool("mymaster", Set.of(address), config, config));
            default -> serve(new JedisPool(address, config));
        }
    }

    private static void serve(JedisCluster cluster) {
        try (cluster) {
            Console.serve(key -> store(cluster, key));
        }
    }

    private static void serve(Pool<Jedis> pool) {
        try (pool) {
            Console.serve(key -> {
                try (var jedis = pool.getResource()) {
                    return store(jedis, key);
                }
            });
        }
    }

    private static String store(JedisCommands redis, String key) {
        redis.set(key, key, SetParams.setParams().ex(3600));
        return (String) redis.eval(Console.READ, 1, key);
    }
}

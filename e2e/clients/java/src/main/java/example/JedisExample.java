package example;

import java.util.Set;
import redis.clients.jedis.DefaultJedisClientConfig;
import redis.clients.jedis.HostAndPort;
import redis.clients.jedis.RedisClient;
import redis.clients.jedis.RedisClusterClient;
import redis.clients.jedis.RedisSentinelClient;
import redis.clients.jedis.UnifiedJedis;
import redis.clients.jedis.params.SetParams;

/** Jedis's present client classes. {@link JedisPoolExample} has the older ones. */
public final class JedisExample {
    private JedisExample() {}

    static UnifiedJedis connect() {
        var address = new HostAndPort(Console.HOST, Console.PORT);
        var config = DefaultJedisClientConfig.builder().password(Console.PASSWORD).build();
        return switch (Console.MODE) {
            case "cluster" -> RedisClusterClient.builder().nodes(Set.of(address)).clientConfig(config).build();
            case "sentinel" -> RedisSentinelClient.builder()
                    .masterName("mymaster")
                    .sentinels(Set.of(address))
                    .sentinelClientConfig(config)
                    .clientConfig(config)
                    .build();
            default -> RedisClient.builder().hostAndPort(address).clientConfig(config).build();
        };
    }

    public static void main(String[] arguments) {
        try (var redis = connect()) {
            Console.serve(key -> {
                redis.set(key, key, SetParams.setParams().ex(3600));
                return (String) redis.eval(Console.READ, 1, key);
            });
        }
    }
}

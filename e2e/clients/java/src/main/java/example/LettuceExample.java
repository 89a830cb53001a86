package example;

import io.lettuce.core.RedisClient;
import io.lettuce.core.RedisURI;
import io.lettuce.core.ScriptOutputType;
import io.lettuce.core.SetArgs;
import io.lettuce.core.cluster.ClusterClientOptions;
import io.lettuce.core.cluster.ClusterTopologyRefreshOptions;
import io.lettuce.core.cluster.RedisClusterClient;
import io.lettuce.core.cluster.api.sync.RedisClusterCommands;
import io.lettuce.core.codec.StringCodec;
import io.lettuce.core.masterreplica.MasterReplica;
import java.time.Duration;

/** Lettuce. */
public final class LettuceExample {
    private static final Duration TIMEOUT = Duration.ofSeconds(5);

    private LettuceExample() {}

    public static void main(String[] arguments) {
        var address = logIn(RedisURI.Builder.redis(Console.HOST, Console.PORT));
        if (Console.MODE.equals("cluster")) {
            try (var client = RedisClusterClient.create(address)) {
                // A host that goes dark closes no connection, so only a periodic refresh finds its successor.
                var refresh = ClusterTopologyRefreshOptions.builder().enablePeriodicRefresh(TIMEOUT).build();
                client.setOptions(ClusterClientOptions.builder().topologyRefreshOptions(refresh).build());
                serve(client.connect().sync());
            }
            return;
        }
        try (var client = RedisClient.create()) {
            if (Console.MODE.equals("sentinel")) {
                var primary = logIn(RedisURI.builder().withSentinel(address).withSentinelMasterId("mymaster"));
                // Unlike a plain connection, this one listens to the sentinels for a failover.
                serve(MasterReplica.connect(client, StringCodec.UTF8, primary).sync());
            } else {
                serve(client.connect(address).sync());
            }
        }
    }

    private static RedisURI logIn(RedisURI.Builder address) {
        return address.withPassword(Console.PASSWORD.toCharArray()).withTimeout(TIMEOUT).build();
    }

    private static void serve(RedisClusterCommands<String, String> redis) {
        Console.serve(key -> {
            redis.set(key, key, SetArgs.Builder.ex(3600));
            return redis.eval(Console.READ, ScriptOutputType.VALUE, key);
        });
    }
}

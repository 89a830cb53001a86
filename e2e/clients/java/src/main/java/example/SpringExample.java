package example;

import java.time.Duration;
import java.util.List;
import org.springframework.boot.SpringApplication;
import org.springframework.boot.autoconfigure.SpringBootApplication;
import org.springframework.data.redis.core.StringRedisTemplate;
import org.springframework.data.redis.core.script.RedisScript;

/** Spring Boot's RedisTemplate. All that concerns the connection is in application.yaml. */
@SpringBootApplication(proxyBeanMethods = false)
public class SpringExample {
    public static void main(String[] arguments) {
        try (var context = SpringApplication.run(SpringExample.class, arguments)) {
            var redis = context.getBean(StringRedisTemplate.class);
            var read = RedisScript.of(Console.READ, String.class);
            Console.serve(key -> {
                redis.opsForValue().set(key, key, Duration.ofHours(1));
                return redis.execute(read, List.of(key));
            });
        }
    }
}

package example;

import java.io.BufferedReader;
import java.io.InputStreamReader;
import java.nio.charset.StandardCharsets;
import java.util.function.UnaryOperator;

/** What the examples share. Each stores a line of its input under that key, and prints what a script reads back. */
final class Console {
    static final String MODE = System.getenv("REDIS_MODE");
    static final String HOST = System.getenv("REDIS_HOST");
    static final int PORT = Integer.parseInt(System.getenv("REDIS_PORT"));
    static final String PASSWORD = System.getenv("REDIS_PASSWORD");
    static final String READ = "return redis.call('GET', KEYS[1])";

    private Console() {}

    static void serve(UnaryOperator<String> store) {
        new BufferedReader(new InputStreamReader(System.in, StandardCharsets.UTF_8)).lines().forEach(key -> {
            try {
                System.out.println(store.apply(key));
            } catch (RuntimeException error) {
                Throwable cause = error;
                while (cause.getCause() != null) {
                    cause = cause.getCause();
                }
                System.out.println("error: " + cause.toString().replace('\n', ' '));
            }
        });
    }
}

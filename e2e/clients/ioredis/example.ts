// ioredis. Stores each line of its input under that key, and prints what a script reads back.

import { env, stdin } from "node:process";
import { createInterface } from "node:readline";
import { Cluster, Redis } from "ioredis";

function connect(mode: string, host: string, port: number, password: string): Redis | Cluster {
  // Without a timeout, a command to a host that has gone dark waits until TCP gives up.
  const options = { password, socketTimeout: 5000 };
  switch (mode) {
    case "cluster":
      return new Cluster([{ host, port }], { redisOptions: options });
    case "sentinel":
      return new Redis({ sentinels: [{ host, port }], name: "mymaster", sentinelPassword: password, ...options });
    default:
      return new Redis({ host, port, ...options });
  }
}

const client = connect(env.REDIS_MODE ?? "", env.REDIS_HOST ?? "", Number(env.REDIS_PORT), env.REDIS_PASSWORD ?? "");
client.on("error", (error: Error) => console.error(`reconnecting after: ${error.message}`));

for await (const key of createInterface({ input: stdin })) {
  try {
    await client.set(key, key, "EX", 3600);
    console.log(await client.eval("return redis.call('GET', KEYS[1])", 1, key));
  } catch (error) {
    console.log(`error: ${error}`);
  }
}
client.disconnect();

spring.main.banner-mode: "off"
spring.profiles.active: ${REDIS_MODE}
spring.data.redis:
  password: ${REDIS_PASSWORD}
  timeout: 5s
  repositories.enabled: false
---
spring.config.activate.on-profile: single
spring.data.redis:
  host: ${REDIS_HOST}
  port: ${REDIS_PORT}
---
spring.config.activate.on-profile: sentinel
spring.data.redis:
  sentinel:
    master: mymaster
    nodes: ${REDIS_HOST}:${REDIS_PORT}
    password: ${REDIS_PASSWORD}
  # With this set, Lettuce listens to the sentinels for a failover.
  lettuce.read-from: upstream
---
spring.config.activate.on-profile: cluster
spring.data.redis:
  cluster.nodes: ${REDIS_HOST}:${REDIS_PORT}
  # A host that goes dark closes no connection, so only a periodic refresh finds its successor.
  lettuce.cluster.refresh.period: 5s

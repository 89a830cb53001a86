//! The scenarios that take minutes, which `make e2e-long` runs. They print how long each step took.

mod changes;
mod chart;
mod faults;
mod gitops;

const KINDS: [&str; 2] = ["RedisCluster", "RedisSentinel"];

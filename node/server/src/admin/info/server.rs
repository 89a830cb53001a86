//! INFO server and cpu.

use keyfleet_config::Supervision;
use keyfleet_engine::{Engine, REDIS_VERSION};
use keyfleet_resp::Fields;

use crate::node::Node;

pub fn server(engine: &Engine, node: &Node, out: &mut Fields) {
    let (config, system) = (&engine.config, rustix::system::uname());
    let uptime = engine.clock.now().duration_since(node.vitals.started).as_secs();
    out.add("redis_version", REDIS_VERSION);
    out.add("keyfleet_version", crate::VERSION);
    out.add("redis_git_sha1", "00000000");
    out.add("redis_git_dirty", 0);
    out.add("redis_mode", engine.mode());
    out.add("os", [system.sysname(), system.release(), system.machine()].map(|part| part.to_string_lossy()).join(" "));
    out.add("arch_bits", usize::BITS);
    out.add("multiplexing_api", "epoll");
    out.add("process_id", node.net.background.process.id());
    out.add("process_supervised", if config.supervised == Supervision::No { "no" } else { "systemd" });
    out.add("run_id", &node.vitals.run_id);
    out.add("tcp_port", if config.port == 0 { config.tls_port } else { config.port });
    out.add("server_time_usec", engine.clock.now_us());
    out.add("uptime_in_seconds", uptime);
    out.add("uptime_in_days", uptime / 86_400);
    out.add("hz", config.hz);
    out.add("configured_hz", config.hz);
    out.add("lru_clock", engine.clock.now_ms() / 1000 % (1 << 24));
    out.add("executable", std::env::current_exe().unwrap_or_default().display());
    out.add("config_file", node.config_file.clone().unwrap_or_default().display());
    out.flag("io_threads_active", engine.config.io_threads > 1);
    if let Some(expiry) = node.net.tls.expiry() {
        let left = expiry.duration_since(std::time::SystemTime::now()).unwrap_or_default();
        out.add("tls_server_cert_expires_in_seconds", left.as_secs());
    }
    if let Some(left) = node.shutdown.time_left(engine.clock.now()) {
        out.add("shutdown_in_milliseconds", left.as_millis());
    }
}

pub fn cpu(_: &Engine, node: &Node, out: &mut Fields) {
    let [process, executor] = node.net.background.process.cpu_time();
    for (suffix, time) in [("", process), ("_children", Default::default()), ("_main_thread", executor)] {
        out.add(&format!("used_cpu_sys{suffix}"), format_args!("{:.6}", time.system_seconds));
        out.add(&format!("used_cpu_user{suffix}"), format_args!("{:.6}", time.user_seconds));
    }
}

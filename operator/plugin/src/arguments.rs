//! The command line.

use std::ffi::OsString;

use clap::{Arg, ArgAction, ArgMatches, Args, Subcommand, ValueEnum, value_parser};

const EXAMPLES: &str = "\
NAME is a RedisCluster or RedisSentinel. Leave it out when the namespace has only one.

Examples:
  kubectl keyfleet status --watch
  kubectl keyfleet cli cache -- GET greeting
  kubectl keyfleet failover cache --shard 1 -n shop";

/// Passed on to every kubectl that this program runs.
const KUBECTL_FLAGS: [(&str, Option<char>, &str); 18] = [
    ("namespace", Some('n'), "The namespace of the resource"),
    ("context", None, "The kubeconfig context"),
    ("kubeconfig", None, "The kubeconfig file"),
    ("cluster", None, ""),
    ("user", None, ""),
    ("server", Some('s'), ""),
    ("token", None, ""),
    ("as", None, ""),
    ("as-group", None, ""),
    ("as-uid", None, ""),
    ("certificate-authority", None, ""),
    ("client-certificate", None, ""),
    ("client-key", None, ""),
    ("tls-server-name", None, ""),
    ("request-timeout", None, ""),
    ("cache-dir", None, ""),
    ("insecure-skip-tls-verify", None, ""),
    ("disable-compression", None, ""),
];
const KUBECTL_SWITCHES: [&str; 2] = ["insecure-skip-tls-verify", "disable-compression"];

#[derive(Subcommand)]
pub enum Command {
    /// Show shards, roles, hosts, slots, memory and lag
    Status(Status),
    /// Open a prompt that is logged in and follows redirects, or run one command
    Cli(Cli),
    /// List the biggest and the hottest keys of all shards
    Keys(Keys),
    /// Hand a shard over to one of its replicas, losing no write
    Failover(Failover),
    /// Restart every node in a roll, losing no write
    Restart(Restart),
    /// Take a backup now
    Backup(Backup),
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Output {
    Table,
    Json,
}

#[derive(Args)]
pub struct Status {
    /// The resource [default: all of the namespace]
    pub name: Option<String>,
    /// Show the resources of every namespace
    #[arg(short = 'A', long)]
    pub all_namespaces: bool,
    /// Keep showing it, with the progress of a reshard or a roll
    #[arg(short, long)]
    pub watch: bool,
    /// The format
    #[arg(short, long, value_name = "FORMAT", default_value = "table")]
    pub output: Output,
}

#[derive(Args)]
pub struct Cli {
    /// The resource [default: the only one of the namespace]
    pub name: Option<String>,
    /// Start at this node or sentinel [default: the first primary]
    #[arg(long)]
    pub pod: Option<String>,
    /// Run this and exit, with status 1 if the reply is an error
    #[arg(last = true)]
    pub command: Vec<OsString>,
}

#[derive(Args)]
pub struct Keys {
    /// The resource [default: the only one of the namespace]
    pub name: Option<String>,
    /// How many keys each list has
    #[arg(long, default_value_t = 10, value_name = "COUNT", value_parser = value_parser!(u16).range(1..=1000))]
    pub top: u16,
    /// For how long to watch each primary with MONITOR, which slows it; 0 leaves out the hottest keys
    #[arg(long, default_value_t = 3, value_name = "SECONDS", value_parser = value_parser!(u64).range(..=60))]
    pub sample: u64,
    /// The format
    #[arg(short, long, value_name = "FORMAT", default_value = "table")]
    pub output: Output,
}

#[derive(Args)]
pub struct Failover {
    /// The resource [default: the only one of the namespace]
    pub name: Option<String>,
    /// The shard, if there are several
    #[arg(long, value_name = "NUMBER", conflicts_with = "to")]
    pub shard: Option<usize>,
    /// The replica that is to lead [default: the shard's first that is in sync]
    #[arg(long, value_name = "POD")]
    pub to: Option<String>,
}

#[derive(Args)]
pub struct Restart {
    /// The resource [default: the only one of the namespace]
    pub name: Option<String>,
    /// Return once the roll is asked for
    #[arg(long)]
    pub no_wait: bool,
}

#[derive(Args)]
pub struct Backup {
    /// The resource [default: the only one of the namespace]
    pub name: Option<String>,
    /// Where it goes, such as s3://bucket/prefix [default: as spec.backup says]
    #[arg(long)]
    pub url: Option<String>,
    /// The Secret with the credentials for --url
    #[arg(long, requires = "url")]
    pub secret: Option<String>,
    /// The PersistentVolumeClaim that a file: URL is on
    #[arg(long, requires = "url")]
    pub claim: Option<String>,
    /// Return once the backup is asked for
    #[arg(long)]
    pub no_wait: bool,
}

pub fn grammar() -> clap::Command {
    let flags = KUBECTL_FLAGS.map(|(name, short, help)| {
        let flag = Arg::new(name).long(name).short(short).global(true).action(ArgAction::Append);
        let flag = flag.help(help).hide(help.is_empty()).help_heading("Flags of kubectl (see also `kubectl options`)");
        match KUBECTL_SWITCHES.contains(&name) {
            true => flag.num_args(0..=1).require_equals(true).default_missing_value("true"),
            false => flag,
        }
    });
    Command::augment_subcommands(clap::Command::new("kubectl-keyfleet").bin_name("kubectl keyfleet"))
        .about("Inspect and operate Keyfleet's data stores")
        .version(env!("CARGO_PKG_VERSION"))
        .subcommand_required(true)
        .arg_required_else_help(true)
        .after_help(EXAMPLES)
        .args(flags)
}

pub fn for_kubectl(matches: &ArgMatches) -> Vec<String> {
    let given = |name: &'static str| {
        matches.get_many::<String>(name).into_iter().flatten().map(move |value| format!("--{name}={value}"))
    };
    KUBECTL_FLAGS.iter().flat_map(|flag| given(flag.0)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_flags_of_kubectl_are_passed_on_from_either_side_of_the_command_but_not_from_a_redis_command() {
        let line = "x --context prod cli cache -n shop --insecure-skip-tls-verify --as-group a --as-group b -- GET -n";
        assert_eq!(
            for_kubectl(&grammar().get_matches_from(line.split(' '))).join(" "),
            "--namespace=shop --context=prod --as-group=a --as-group=b --insecure-skip-tls-verify=true"
        );
    }
}

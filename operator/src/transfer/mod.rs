//! Decides when data is moved. A mover does the moving, apart from the operator: in a pod of the
//! resource's namespace, or on threads under `local`.

pub mod backup;
pub mod bootstrap;
pub mod jobs;

use keyfleet_crds::{Invalid, Location};
use keyfleet_mover::{Report, Scheme, Shard, Task, Work, check_url};
use keyfleet_planner::model::{Observation, SLOT_COUNT};
use keyfleet_planner::{Finding, Plan, Reason};

/// A resource has at most one mover for each.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Purpose {
    Backup,
    Bootstrap,
}

impl Purpose {
    pub fn mover_name(self, resource: &str) -> String {
        format!("{resource}-{}", if self == Self::Backup { "backup" } else { "bootstrap" })
    }
}

/// All that a mover is started with.
pub struct Order {
    pub task: Task,
    /// Tells this mover from an earlier one.
    pub tag: String,
    /// The field that names the Secret and the claim.
    pub field: &'static str,
    pub secret_name: Option<String>,
    pub claim_name: Option<String>,
}

pub struct Seen {
    pub tag: String,
    /// Or else why there is none now.
    pub report: Result<Report, String>,
}

pub trait Movers {
    /// An import that is told to `cut_over` stays told.
    async fn look(&mut self, purpose: Purpose, cut_over: bool) -> Result<Option<Seen>, Finding>;

    async fn start(&mut self, purpose: Purpose, order: Order) -> Result<(), Finding>;

    /// It may be seen a while longer.
    async fn remove(&mut self, purpose: Purpose) -> Result<(), Finding>;
}

/// What one pass saw of the nodes, as far as moving data depends on it.
pub struct Scene {
    is_cluster: bool,
    /// None unless every slot is served and none is on the move.
    shards: Option<Vec<Shard>>,
    /// The planner has nothing left to do.
    is_settled: bool,
    /// Every node answers, and has neither keys nor functions.
    is_empty: bool,
}

impl Scene {
    /// `plan` must be as the planner gave it.
    pub fn of(observation: &Observation, plan: &Plan) -> Self {
        let address = |name: &String| {
            let known_as = &observation.members().find(|member| member.name == *name)?.known_as;
            Some(format!("{}:{}", known_as.host, known_as.port))
        };
        let with_slots = || plan.shards.iter().filter(|shard| !shard.slots.is_empty());
        let shards: Option<Vec<_>> = with_slots()
            .map(|shard| {
                let (slots, replicas) = (shard.slots.to_string(), shard.replicas.iter().filter_map(address).collect());
                Some(Shard { slots, primary: address(shard.primary.as_ref()?)?, replicas })
            })
            .collect();
        let is_whole = with_slots().map(|shard| shard.slots.count()).sum::<u32>() == SLOT_COUNT;
        let mut servers = observation.shards.iter().flat_map(|team| &team.members);
        Self {
            is_cluster: observation.members().any(|member| member.view().is_some_and(|view| view.cluster.is_some())),
            shards: shards.filter(|_| plan.available && is_whole && !observation.is_moving()),
            is_settled: plan.findings.is_empty(),
            is_empty: plan.available
                && servers.all(|it| it.view().is_some_and(|it| it.keys + it.function_libraries == 0)),
        }
    }

    fn task(&self, work: Work) -> Option<Task> {
        Some(Task { is_cluster: self.is_cluster, shards: self.shards.clone()?, work })
    }
}

/// `field` is the location's own. Whether a file URL needs a claim is the platform's business.
pub fn check_location(field: &str, location: &Location) -> Result<(), Finding> {
    let refuse =
        |name: &str, problem| Err(Reason::InvalidSpec.because(Invalid::new(format!("{field}.{name}"), problem)));
    match check_url(&location.url) {
        Err(problem) => refuse("url", problem),
        Ok(Scheme::File) => Ok(()),
        Ok(_) if location.claim_name.is_some() => refuse("claimName", "can be set only with a file URL"),
        Ok(_) if location.secret_name.is_none() => {
            refuse("secretName", "is required: a bucket is used with no other identity")
        }
        Ok(_) => Ok(()),
    }
}

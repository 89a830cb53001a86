//! The commands behind the steps that any node with data can take.

use keyfleet_planner::Step;
use redis::cmd;

use super::link::{Error, Link};
use super::{Endpoint, access, cluster, sentinel};
use crate::access::Credentials;
use crate::topology::Mode;

pub(super) async fn perform(
    link: &mut Link,
    endpoint: &Endpoint,
    step: &Step,
    credentials: &Credentials,
) -> Result<(), Error> {
    match step {
        Step::SetPassword => access::grant(link, endpoint.mode, credentials).await,
        Step::Configure(names) => {
            let settings = endpoint.directives.iter().filter(|(name, _)| names.iter().any(|it| it == *name));
            link.ask(cmd("CONFIG").arg("SET").arg(settings.collect::<Vec<_>>())).await
        }
        _ => match endpoint.mode {
            Mode::Cluster => cluster::perform(link, step).await,
            Mode::Replicated => sentinel::command_server(link, step).await,
            Mode::Sentinel => sentinel::command_sentinel(link, step).await,
        },
    }
}

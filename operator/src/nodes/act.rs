//! The commands behind the steps that any node with data can take.

use keyfleet_client::Command;
use keyfleet_planner::Step;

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
            link.ask(Command::new("CONFIG").arg("SET").args(settings)).await
        }
        _ => match endpoint.mode {
            Mode::Cluster => cluster::perform(link, step).await,
            Mode::Replicated => sentinel::command_server(link, step).await,
            Mode::Sentinel => sentinel::command_sentinel(link, step).await,
        },
    }
}

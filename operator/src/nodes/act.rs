//! The commands behind the steps that any node with data can take.

use keyfleet_planner::Step;
use redis::cmd;

use super::link::{Error, Link};
use super::{Endpoint, cluster};
use crate::passwords::Passwords;
use crate::topology::Mode;

pub(super) async fn perform(
    link: &mut Link,
    endpoint: &Endpoint,
    step: &Step,
    passwords: &Passwords,
) -> Result<(), Error> {
    match step {
        Step::SetPassword => {
            let Passwords { current, bus_secret, .. } = passwords;
            let settings = ["SET", "masterauth", current, "requirepass", current, "cluster-secret", bus_secret];
            link.ask(cmd("CONFIG").arg(&settings)).await.map_err(|error| match error {
                // An error reply may quote the arguments.
                Error::Refused(_) => Error::Refused("an error to CONFIG SET".to_owned()),
                other => other,
            })
        }
        Step::Configure(names) => {
            let settings = endpoint.directives.iter().filter(|(name, _)| names.iter().any(|it| it == *name));
            link.ask(cmd("CONFIG").arg("SET").arg(settings.collect::<Vec<_>>())).await
        }
        _ => match endpoint.mode {
            Mode::Cluster => cluster::perform(link, step).await,
        },
    }
}

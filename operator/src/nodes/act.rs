//! The commands behind the steps that any node with data can take.

use keyfleet_planner::Step;
use redis::cmd;

use super::link::{Error, Link};
use super::{Endpoint, cluster, sentinel};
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
            let outcome = match endpoint.mode {
                Mode::Sentinel => sentinel::set_password(link, current).await,
                _ => link.ask(cmd("CONFIG").arg(&settings)).await,
            };
            outcome.map_err(|error| match error {
                // An error reply may quote the arguments.
                Error::Refused(_) => Error::Refused("an error to the new password".to_owned()),
                other => other,
            })
        }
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

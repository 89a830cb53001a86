//! The commands behind the steps that any node with data can take.

use keyfleet_client::Command;
use keyfleet_control::{Error, Link as _};
use keyfleet_planner::Step;

use super::link::Link;
use super::{Endpoint, access};
use crate::access::Credentials;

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
        _ => endpoint.mode.perform(link, step).await,
    }
}

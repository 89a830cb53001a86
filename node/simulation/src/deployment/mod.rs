//! A resource as it would run on Kubernetes.
//!
//! | Module | Job |
//! |---|---|
//! | `spec` | What a seed asks for, and the arguments that follow from it |
//! | `kubernetes` | A model of StatefulSets, pods and volumes. Each pod has a host of its own. |
//! | `operator` | The operator's passes, with the real planner, questions and commands |

mod kubernetes;
pub mod operator;
mod spec;

pub use kubernetes::{Kubernetes, supervise};
pub use operator::Status;
pub use spec::{Kind, MASTER_NAME, Settings, Shape, Storage, hostname};

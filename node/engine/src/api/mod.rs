//! What the engine lets its host see and do, beside running requests.
//!
//! | Module | For |
//! |---|---|
//! | `state` | The config, the time, the conditions and the clients |
//! | `connections` | The part of the host that owns the sockets |
//! | `data` | Loading, saving and dropping data |
//! | [`info`], [`debug`] | The engine's share of INFO and DEBUG |

mod connections;
mod data;
pub mod debug;
pub mod info;
mod state;

pub use connections::Connections;
pub use data::LoadRules;
pub use state::Asker;

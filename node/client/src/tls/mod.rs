//! TLS, with rustls.
//!
//! | Module | Job |
//! |---|---|
//! | `verifier` | Judges a peer's certificate, for clients and for a node that accepts them |
//! | `validity` | A certificate's dates |
//! | `identity` | From the files of a Secret to a client's settings |
//! | `stream` | A blocking stream, with TLS or without |

mod identity;
mod stream;
mod validity;
mod verifier;

use std::sync::Arc;

pub use identity::{Identity, Unusable, certificates};
pub use rustls::ClientConfig;
use rustls::crypto::CryptoProvider;
pub use stream::Stream;
pub use validity::Validity;
pub use verifier::{Authorities, Peer, Verifier};

#[allow(deprecated, reason = "ring has no post-quantum key exchange, as docs/security.md says")]
pub fn provider() -> Arc<CryptoProvider> {
    rustls::crypto::ring::default_provider().into()
}

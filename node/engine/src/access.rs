//! Who may use the node.

use sha2::{Digest, Sha256};

#[derive(Default)]
pub struct Access {
    /// Digests are compared, so that the time a comparison takes tells nothing of the password.
    password_digest: Option<[u8; 32]>,
}

impl Access {
    /// An empty password lets everyone in.
    pub fn set_default_password(&mut self, password: &[u8]) {
        self.password_digest = (!password.is_empty()).then(|| Sha256::digest(password).into());
    }

    /// Whether a command may read keys that it does not name, as SORT does. The one user may.
    pub fn can_read_every_key(&self, _client: &crate::client::Client) -> bool {
        true
    }

    /// Whether a client needs no password.
    #[inline]
    pub fn is_open(&self) -> bool {
        self.password_digest.is_none()
    }

    pub fn admits(&self, user: &[u8], password: &[u8]) -> bool {
        user == b"default"
            && self.password_digest.is_none_or(|digest| digest == <[u8; 32]>::from(Sha256::digest(password)))
    }
}

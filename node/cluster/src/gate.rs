//! The bus secret. Before any packet crosses a link, each end proves that it holds a secret which
//! the other holds too, without sending it:
//!
//! ```text
//! both ends   "KFg1", 32 random bytes
//! dialer      for each of 4 places: HMAC-SHA256(secret, "dialer", both nonces), or zeros
//! acceptor    the same with "acceptor", but only once the dialer's proof has passed
//! ```
//!
//! A node may hold several secrets, so that one can be replaced without breaking a link. This
//! keeps strangers out. It neither hides nor signs the packets that follow.

use hmac::{Hmac, Mac};
use sha2::Sha256;

pub const MAX_SECRETS: usize = 4;

const MARK: &[u8; 4] = b"KFg1";
const NONCE_BYTES: usize = 32;
const TAG_BYTES: usize = 32;
const PROOF_BYTES: usize = MAX_SECRETS * TAG_BYTES;

pub type Nonce = [u8; NONCE_BYTES];

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum GateError {
    #[error("the peer has no cluster secret")]
    NoSecret,
    #[error("the peer has a different cluster secret")]
    WrongSecret,
}

/// One end of a link that has yet to be opened.
pub struct Gate {
    dialer: bool,
    ours: Nonce,
    theirs: Option<Nonce>,
}

impl Gate {
    /// `nonce` must be unpredictable. The greeting is added to `out`.
    pub fn new(dialer: bool, nonce: Nonce, out: &mut Vec<u8>) -> Self {
        out.extend(MARK);
        out.extend(nonce);
        Self { dialer, ours: nonce, theirs: None }
    }

    /// Takes what it needs from the front of `input`, and returns whether the link is now open.
    pub fn handle_bytes(
        &mut self,
        secrets: &[Vec<u8>],
        input: &mut Vec<u8>,
        out: &mut Vec<u8>,
    ) -> Result<bool, GateError> {
        let theirs = match self.theirs {
            Some(theirs) => theirs,
            None => {
                let Some((mark, rest)) = input.split_first_chunk() else { return Ok(false) };
                if mark != MARK {
                    return Err(GateError::NoSecret);
                }
                let Some(&theirs) = rest.first_chunk() else { return Ok(false) };
                input.drain(..MARK.len() + NONCE_BYTES);
                if self.dialer {
                    self.prove(secrets, &theirs, out);
                }
                *self.theirs.insert(theirs)
            }
        };
        let Some(proof) = input.get(..PROOF_BYTES) else { return Ok(false) };
        let is_proved = |secret: &Vec<u8>| {
            let expected = mac(secret, !self.dialer, &theirs, &self.ours);
            proof.chunks(TAG_BYTES).any(|tag| expected.clone().verify_slice(tag).is_ok())
        };
        if !secrets.iter().any(is_proved) {
            return Err(GateError::WrongSecret);
        }
        input.drain(..PROOF_BYTES);
        if !self.dialer {
            self.prove(secrets, &theirs, out);
        }
        Ok(true)
    }

    fn prove(&self, secrets: &[Vec<u8>], theirs: &Nonce, out: &mut Vec<u8>) {
        let end = out.len() + PROOF_BYTES;
        for secret in secrets.iter().take(MAX_SECRETS) {
            out.extend(mac(secret, self.dialer, &self.ours, theirs).finalize().into_bytes());
        }
        out.resize(end, 0);
    }
}

fn mac(secret: &[u8], from_dialer: bool, prover: &Nonce, verifier: &Nonce) -> Hmac<Sha256> {
    let role: &[u8] = if from_dialer { b"dialer" } else { b"acceptor" };
    let mac = Hmac::<Sha256>::new_from_slice(secret).expect("HMAC takes a key of any length");
    [role, prover, verifier].iter().fold(mac, Mac::chain_update)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn secrets(words: &str) -> Vec<Vec<u8>> {
        words.split(' ').map(Vec::from).collect()
    }

    fn connect(dialer_holds: &str, acceptor_holds: &str) -> Result<bool, GateError> {
        let (mut to_acceptor, mut to_dialer) = (Vec::new(), Vec::new());
        let mut dialer = Gate::new(true, [1; 32], &mut to_acceptor);
        let mut acceptor = Gate::new(false, [2; 32], &mut to_dialer);
        assert_eq!(dialer.handle_bytes(&secrets(dialer_holds), &mut to_dialer, &mut to_acceptor), Ok(false));
        assert!(acceptor.handle_bytes(&secrets(acceptor_holds), &mut to_acceptor, &mut to_dialer)?);
        dialer.handle_bytes(&secrets(dialer_holds), &mut to_dialer, &mut to_acceptor)
    }

    #[test]
    fn one_secret_in_common_opens_a_link() {
        assert_eq!(connect("old", "old"), Ok(true));
        assert_eq!(connect("old new", "new"), Ok(true));
        assert_eq!(connect("old", "new old"), Ok(true));
        assert_eq!(connect("old", "new"), Err(GateError::WrongSecret));
    }

    #[test]
    fn a_dialer_is_not_fooled_by_its_own_words() {
        let mut echo = Vec::new();
        let mut dialer = Gate::new(true, [1; 32], &mut echo);
        let mut proof = Vec::new();
        assert_eq!(dialer.handle_bytes(&secrets("s"), &mut echo, &mut proof), Ok(false));
        assert_eq!(dialer.handle_bytes(&secrets("s"), &mut proof, &mut echo), Err(GateError::WrongSecret));
    }

    #[test]
    fn a_plain_packet_is_refused() {
        let mut acceptor = Gate::new(false, [2; 32], &mut Vec::new());
        let outcome = acceptor.handle_bytes(&secrets("s"), &mut b"RCmb".to_vec(), &mut Vec::new());
        assert_eq!(outcome, Err(GateError::NoSecret));
    }
}

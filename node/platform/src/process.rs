//! The process itself.

use std::io;
use std::path::PathBuf;
use std::sync::mpsc::Receiver;

use crate::Waker;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Signal {
    Terminate,
    Interrupt,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct CpuTime {
    pub user_seconds: f64,
    pub system_seconds: f64,
}

pub trait Process: Send + Sync {
    fn id(&self) -> u32;

    /// The path of its program.
    fn executable(&self) -> PathBuf;

    /// The operating system's name, release and architecture.
    fn system_name(&self) -> String;

    /// Bytes that nobody can predict.
    fn fill_random(&self, bytes: &mut [u8]);

    /// The signals that ask the process to stop. Each one also wakes `waker`.
    fn signals(&self, waker: Waker) -> io::Result<Receiver<Signal>>;

    /// The bytes that the allocator has handed out.
    fn used_bytes(&self) -> usize;

    fn resident_bytes(&self) -> usize;

    /// Of the whole process, and of the calling thread.
    fn cpu_time(&self) -> [CpuTime; 2];

    /// Raises the limit on open descriptors as far as allowed, and returns it.
    fn descriptor_limit(&self) -> Option<u64>;
}

impl dyn Process {
    pub fn random_u64(&self) -> u64 {
        let mut bytes = [0; 8];
        self.fill_random(&mut bytes);
        u64::from_le_bytes(bytes)
    }

    /// 40 random hexadecimal digits.
    pub fn random_id(&self) -> String {
        let mut bytes = [0; 20];
        self.fill_random(&mut bytes);
        bytes.iter().map(|byte| format!("{byte:02x}")).collect()
    }
}

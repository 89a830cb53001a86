//! `io-threads`: the reads of a turn, and later its writes, are shared out among threads, of which
//! the executor is one. It goes on when all are done, so nothing else need know of them.

use rayon_core::{ThreadPool, ThreadPoolBuildError, ThreadPoolBuilder};

/// For fewer clients, waking a thread costs more than it saves.
const MIN_SHARED_CLIENTS: usize = 4;

pub(super) struct Threads(Option<ThreadPool>);

impl Threads {
    /// Call it on the executor.
    pub fn start(count: usize) -> Result<Self, ThreadPoolBuildError> {
        let pool =
            ThreadPoolBuilder::new().num_threads(count).use_current_thread().thread_name(|at| format!("io-{at}"));
        (count > 1).then(|| pool.build()).transpose().map(Self)
    }

    #[inline]
    pub fn are_worth_it(&self, clients: usize) -> bool {
        self.0.is_some() && clients >= MIN_SHARED_CLIENTS
    }

    pub fn for_each<T: Send>(&self, jobs: &mut [T], work: impl Fn(&mut T) + Sync) {
        match &self.0 {
            Some(pool) => pool.install(|| share(jobs, &work)),
            None => jobs.iter_mut().for_each(work),
        }
    }
}

fn share<T: Send>(jobs: &mut [T], work: &(impl Fn(&mut T) + Sync)) {
    if jobs.len() < 2 {
        return jobs.iter_mut().for_each(work);
    }
    let (first, second) = jobs.split_at_mut(jobs.len() / 2);
    rayon_core::join(|| share(first, work), || share(second, work));
}

//! Simulated machines, and what can be done to their power, their disks and the paths between them.

use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use super::disk::{Disk, DiskFaults};
use super::kernel::{self, HostState, Kernel};
use super::{Exit, Process, Time};

const FIRST_ADDRESS: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 1);

/// A machine with one address and one disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Host(pub(super) usize);

impl Kernel {
    fn unused_address(&mut self) -> IpAddr {
        self.network.address_count += 1;
        Ipv4Addr::from_bits(FIRST_ADDRESS.to_bits() + self.network.address_count).into()
    }
}

impl Host {
    /// DNS resolves `name` to whichever address the host has.
    pub fn new(name: &str) -> Self {
        kernel::with(|kernel| {
            let host = Self(kernel.hosts.len());
            let ip = kernel.unused_address();
            let disk = Disk::new(&mut kernel.rng);
            kernel.hosts.push(HostState {
                name: name.to_owned(),
                ip,
                has_power: true,
                clock_skew: Duration::ZERO,
                disk,
            });
            kernel.names.insert(name.to_owned(), host);
            host
        })
    }

    /// The host that has this address now.
    pub fn at(ip: IpAddr) -> Option<Self> {
        kernel::with(|kernel| kernel.host_at(ip))
    }

    pub fn ip(self) -> IpAddr {
        kernel::with(|kernel| kernel.host(self).ip)
    }

    /// Nothing answers at the old address any more.
    pub fn change_address(self) {
        kernel::with(|kernel| kernel.host(self).ip = kernel.unused_address());
    }

    pub fn set_clock_ahead(self, skew: Duration) {
        kernel::with(|kernel| kernel.host(self).clock_skew = skew);
    }

    pub fn has_power(self) -> bool {
        kernel::with(|kernel| kernel.host(self).has_power)
    }

    /// Its processes end, no peer is told, and its disk keeps only some of what was not synced.
    pub fn cut_power(self) {
        kernel::with(|kernel| {
            kernel.host(self).has_power = false;
            kernel.forget_connections_of(self);
            for index in 0..kernel.processes.len() {
                if kernel.processes[index].host == self {
                    kernel.end_process(Process(index), Exit::Killed);
                }
            }
            kernel.hosts[self.0].disk.cut_power(&mut kernel.rng);
        });
    }

    pub fn restore_power(self) {
        kernel::with(|kernel| kernel.host(self).has_power = true);
    }

    /// Gives it an empty disk. No process may run on it.
    pub fn replace_disk(self) {
        kernel::with(|kernel| kernel.host(self).disk = Disk::new(&mut kernel.rng));
    }

    pub fn change_disk_faults(self, change: impl FnOnce(&mut DiskFaults)) {
        kernel::with(|kernel| change(&mut kernel.host(self).disk.faults));
    }

    /// When a sync of one of this disk's files last failed.
    pub fn last_failed_sync(self) -> Option<Time> {
        kernel::with(|kernel| kernel.host(self).disk.last_failed_sync)
    }

    /// Drops every packet from this host to `other`, until each such cut is mended. The other direction stays as it is.
    pub fn cut_path_to(self, other: Self) {
        kernel::with(|kernel| kernel.network.cuts.push((self, other)));
    }

    pub fn mend_path_to(self, other: Self) {
        kernel::with(|kernel| {
            let cuts = &mut kernel.network.cuts;
            if let Some(index) = cuts.iter().position(|cut| *cut == (self, other)) {
                cuts.remove(index);
            }
        });
    }
}

//! A library for `LD_PRELOAD` that makes a node's files misbehave. `FaultyDisk` builds and steers it.
#![allow(unsafe_code)]

use std::ffi::{c_char, c_int, c_void};
use std::path::PathBuf;
use std::time::Duration;

const EIO: c_int = 5;
const RTLD_NEXT: *mut c_void = std::ptr::without_provenance_mut(usize::MAX);

unsafe extern "C" {
    fn dlsym(handle: *mut c_void, name: *const c_char) -> *mut c_void;
    fn __errno_location() -> *mut c_int;
}

fn path_of(fd: c_int) -> String {
    std::fs::read_link(format!("/proc/self/fd/{fd}")).unwrap_or_default().to_string_lossy().into_owned()
}

/// The file whose presence orders this fault.
fn order(fault: &str) -> PathBuf {
    PathBuf::from(std::env::var_os("KEYFLEET_DISK_FAULTS").unwrap_or_default()).join(fault)
}

/// # Safety
/// As for the C library's.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn write(fd: c_int, bytes: *const c_void, count: usize) -> isize {
    let path = path_of(fd);
    while std::fs::read_to_string(order("stall-writes")).is_ok_and(|name| !name.is_empty() && path.contains(&name)) {
        std::thread::sleep(Duration::from_millis(5));
    }
    // SAFETY: the next `write` is the C library's, which has this signature.
    unsafe {
        let real: unsafe extern "C" fn(c_int, *const c_void, usize) -> isize =
            std::mem::transmute(dlsym(RTLD_NEXT, c"write".as_ptr()));
        real(fd, bytes, count)
    }
}

/// It fails once for each order, as a real fsync reports lost pages once.
#[unsafe(no_mangle)]
pub extern "C" fn fdatasync(fd: c_int) -> c_int {
    let must_fail = path_of(fd).ends_with(".incr.aof") && std::fs::remove_file(order("fail-sync")).is_ok();
    // SAFETY: each thread has an errno, and the next `fdatasync` is the C library's, which has this signature.
    unsafe {
        if must_fail {
            *__errno_location() = EIO;
            return -1;
        }
        let real: unsafe extern "C" fn(c_int) -> c_int = std::mem::transmute(dlsym(RTLD_NEXT, c"fdatasync".as_ptr()));
        real(fd)
    }
}

use std::path::Path;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use keyfleet_platform::{File, Open};
use keyfleet_simulation::world::{self, Call, Exit, Host, Process};

use crate::{SECOND, in_world, run_on};

/// Writes to its file when it is dropped, as a buffered writer does.
struct LastWords(Arc<dyn File>);

impl Drop for LastWords {
    fn drop(&mut self) {
        _ = self.0.append(b"!");
    }
}

/// Appends a dot every second on a second thread, which holds a megabyte.
fn start_writer(host: Host) -> Process {
    host.start(|platform| {
        let file = LastWords(platform.files.open(Path::new("log"), Open::Create).unwrap());
        let threads = platform.threads.clone();
        let write = move || {
            let _held = std::hint::black_box(vec![1_u8; 1 << 20]);
            while file.0.append(b".").is_ok() {
                threads.sleep(SECOND);
            }
            drop(file);
        };
        platform.threads.spawn("writer", write).unwrap().join();
        Ok(())
    })
}

fn used_bytes(process: Process) -> usize {
    keyfleet_platform::Process::used_bytes(&process)
}

#[test]
fn a_kill_at_a_breakpoint_stops_that_call_and_all_destructors_and_frees_the_memory() {
    in_world(0, |_| {
        let host = Host::new("host");
        let writer = start_writer(host);
        let mut appends = 0;
        assert!(writer.run_until(10 * SECOND, move |call| {
            appends += u32::from(matches!(call, Call::Append));
            appends == 3
        }));
        writer.kill();
        assert_eq!(run_on(host, |platform| platform.files.read(Path::new("log")).unwrap().unwrap()), b"..");
        assert_eq!(used_bytes(writer), 0);
    });
}

#[test]
fn each_process_is_charged_only_its_own_memory() {
    in_world(0, |platform| {
        let writer = start_writer(Host::new("host"));
        world::sleep(SECOND);
        assert_eq!(used_bytes(writer) >> 20, 1);
        assert_eq!(platform.process.used_bytes() >> 20, 0);
    });
}

#[test]
fn threads_pass_messages_through_a_bounded_channel_and_time_out_in_virtual_time() {
    in_world(0, |platform| {
        let (sender, receiver) = mpsc::sync_channel(1);
        let threads = platform.threads.clone();
        let count = move || {
            assert!((0..100).all(|number| threads.send(&sender, number)));
            threads.sleep(Duration::MAX);
        };
        platform.threads.spawn("counter", count).unwrap();
        let received = std::iter::from_fn(|| platform.threads.receive_within(&receiver, 3600 * SECOND).ok());
        assert!(received.eq(0..100));
        assert_eq!(world::now().as_secs(), 3600);
    });
}

#[test]
fn a_panic_on_any_thread_ends_its_process_alone() {
    in_world(0, |_| {
        let process = Host::new("host").start(|platform| {
            platform.threads.spawn("buggy", || panic!("a bug")).unwrap();
            platform.threads.sleep(Duration::MAX);
            Ok(())
        });
        world::sleep(SECOND);
        assert_eq!(process.exit(), Some(Exit::Panicked("a bug".to_owned())));
    });
}

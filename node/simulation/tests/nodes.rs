//! Whole nodes under faults. `make simulate` plays many more seeds, on an optimised build.

use std::process::Command;

use keyfleet_simulation::simulate;

/// What the program prints. It must succeed.
fn run_program(argument: &str) -> String {
    let output = Command::new(env!("CARGO_BIN_EXE_keyfleet-simulation")).arg(argument).output().unwrap();
    let printed = String::from_utf8_lossy(&output.stdout).into_owned();
    assert!(output.status.success(), "{printed}{}", String::from_utf8_lossy(&output.stderr));
    printed
}

#[test]
fn every_lost_write_is_explained_by_a_fault_and_every_resource_heals() {
    let printed = run_program("0..30");
    for reached in ["writes acknowledged", "writes lost", "faults: PowerCut", "faults: Partition", "moves stopped"] {
        assert!(printed.contains(reached), "no seed has {reached}:\n{printed}");
    }
}

#[test]
fn a_seed_replays_exactly_after_other_seeds_and_in_another_process() {
    for seed in 0..6 {
        let trace = format!("trace {:016x}", simulate(seed).trace_hash);
        assert!(run_program(&seed.to_string()).contains(&trace), "seed {seed} has another trace there");
    }
}

//! The binary. All else is in the library, so that a simulation can run it on another platform.

#[global_allocator]
static ALLOCATOR: keyfleet_node::Allocator = keyfleet_node::Allocator;

fn main() -> std::process::ExitCode {
    keyfleet_node::main()
}

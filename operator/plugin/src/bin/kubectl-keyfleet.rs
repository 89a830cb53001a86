fn main() -> std::process::ExitCode {
    kubectl_keyfleet::main()
}

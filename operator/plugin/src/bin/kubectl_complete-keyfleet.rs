//! kubectl's own shell completion runs the program of this name for `kubectl keyfleet`.

fn main() {
    let words: Vec<_> = std::env::args_os().skip(1).map(|word| word.to_string_lossy().into_owned()).collect();
    print!("{}", kubectl_keyfleet::complete::answer(&words));
}

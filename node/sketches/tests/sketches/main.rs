mod bloom;
mod bloom_forms;
#[path = "../../../store/tests/types/checks.rs"]
mod checks;
#[path = "../../../store/tests/types/heap.rs"]
mod heap;

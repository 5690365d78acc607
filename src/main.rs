//! The `pollgate` program.

/// Updates are made on one thread and freed on another, which costs the system's allocator dearly.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    pollgate::run_program()
}

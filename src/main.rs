//! The `pollgate` program.

fn main() -> std::process::ExitCode {
    pollgate::run_program()
}

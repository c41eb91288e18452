//! The `attp` binary. It sets the allocator and runs the command line, which is in the library.

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    attp::run_command_line()
}

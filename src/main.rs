//! The `fwmount` program.

fn main() -> std::process::ExitCode {
    fwmount::__main()
}

fn main() -> std::process::ExitCode {
    wrapper::main()
}

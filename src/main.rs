fn main() -> std::process::ExitCode {
    gridseal_cli::main()
}

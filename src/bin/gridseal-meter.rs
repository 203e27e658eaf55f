fn main() -> std::process::ExitCode {
    gridseal_meter::main()
}

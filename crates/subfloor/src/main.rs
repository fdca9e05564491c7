fn main() -> std::process::ExitCode {
    subfloor::cli::main()
}

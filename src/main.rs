fn main() -> std::process::ExitCode {
    mendfs::main()
}

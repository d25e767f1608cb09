//! `lullfs`: mounts over a disk, and controls its mounts.

fn main() -> std::process::ExitCode {
    lullfs::cli::main()
}

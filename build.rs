//! Generates the shard server's gRPC code, with no need for `protoc`.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=proto");
    let files = protox::compile(["mendfs.proto"], ["proto"])?;
    Ok(tonic_prost_build::configure().bytes(".").build_transport(false).compile_fds(files)?)
}

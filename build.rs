//! Generates the gRPC code, and compiles the seccomp filter, the kernel layer and the PAM module.

#[path = "src/host/filter_source.rs"]
mod filter_source;
#[path = "src/kernel/compile.rs"]
mod kernel_layer;
#[path = "src/ctl/setup/gate/compile.rs"]
mod pam_module;
#[path = "src/sys/pam_protocol.rs"]
mod pam_protocol;

use std::{env, error::Error, path::PathBuf};

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=proto");
    println!("cargo::rerun-if-changed=src/host/filter_source.rs");
    println!("cargo::rerun-if-changed=src/sys/pam_protocol.rs");

    let protos = protox::compile(["authority.proto", "tacacs_agent.proto"], ["proto"])?;
    let mut generator = tonic_prost_build::configure().build_transport(false).btree_map(".");
    for shown_as_json in
        ["StatusReply", "ArchiveStatus", "DecisionCount", "LatencyBucket", "ServerHealth"]
    {
        generator = generator.type_attribute(shown_as_json, "#[derive(serde::Serialize)]");
    }
    for stored_as_json in ["ApprovalRequest", "GroupGrant", "Person"] {
        let name = format!(".sessionwrapper.v1.{stored_as_json}");
        generator =
            generator.type_attribute(name, "#[derive(serde::Serialize, serde::Deserialize)]");
    }
    // It is the one field that is large and frequent, and this spares copies of it.
    generator.bytes(".sessionwrapper.v1.RecordingPart.data").compile_fds(protos)?;

    let mut parser = protox::compile(["parser.proto"], ["proto"])?;
    parser.file.retain(|file| file.name() == "parser.proto");
    let generator = tonic_prost_build::configure();
    generator.extern_path(".sessionwrapper.v1", "crate::rpc::proto").compile_fds(parser)?;

    let out = PathBuf::from(env::var("OUT_DIR")?);
    kernel_layer::compile(&out)?;
    pam_module::compile(&out)?;
    filter_source::compile(&env::var("CARGO_CFG_TARGET_ARCH")?, &out)
}

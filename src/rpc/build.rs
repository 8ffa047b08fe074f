//! Generates the code for the messages and services in `proto/`.

use std::error::Error;

const PROTO: &str = "../../proto";

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed={PROTO}");

    let protos = protox::compile(["authority.proto", "tacacs_agent.proto"], [PROTO])?;
    let mut generator = tonic_prost_build::configure().build_transport(false).btree_map(".");
    for shown_as_json in [
        "StatusReply",
        "ArchiveStatus",
        "DecisionCount",
        "LatencyBucket",
        "ServerHealth",
        "StorageStatus",
        "UserStorage",
        "PruneReply",
    ] {
        generator = generator.type_attribute(shown_as_json, "#[derive(serde::Serialize)]");
    }
    for stored_as_json in ["ApprovalRequest", "GroupGrant", "Person"] {
        let name = format!(".sessionwrapper.v1.{stored_as_json}");
        generator =
            generator.type_attribute(name, "#[derive(serde::Serialize, serde::Deserialize)]");
    }
    // Leaving it out keeps the digest of a stored request the same.
    let optional = r#"#[serde(default, skip_serializing_if = "String::is_empty")]"#;
    generator = generator.field_attribute(".sessionwrapper.v1.ApprovalRequest.account", optional);
    generator = generator.boxed(".sessionwrapper.v1.Event.what.confined_failure");
    // It is the one field that is large and frequent, and this spares copies of it.
    generator.bytes(".sessionwrapper.v1.RecordingPart.data").compile_fds(protos)?;

    let mut parser = protox::compile(["parser.proto"], [PROTO])?;
    parser.file.retain(|file| file.name() == "parser.proto");
    let generator = tonic_prost_build::configure();
    generator.extern_path(".sessionwrapper.v1", "crate::proto").compile_fds(parser)?;
    Ok(())
}

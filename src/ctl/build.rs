//! Compiles the gate's PAM module for the same target as the programs.

use std::{env, error::Error, path::PathBuf, process::Command};

const SOURCE: &str = "../sys/pam_module.rs";

fn main() -> Result<(), Box<dyn Error>> {
    let out = PathBuf::from(env::var("OUT_DIR")?);
    println!("cargo::rerun-if-changed={SOURCE}");
    println!("cargo::rerun-if-changed=../sys/pam_protocol.rs");
    let mut rustc = Command::new(env::var("RUSTC")?);
    rustc.args([SOURCE, "--edition=2024", "--crate-type=cdylib", "--cfg=pam_module"]);
    rustc.args(["--target", &env::var("TARGET")?, "-Copt-level=s", "-Cpanic=abort", "-Clto"]);
    // The programs may be static, but PAM can load only a shared object.
    rustc.args(["-Cstrip=symbols", "-Ctarget-feature=-crt-static"]);
    rustc.args(env::var("RUSTC_LINKER").map(|linker| format!("-Clinker={linker}")));
    if !rustc.arg("-o").arg(out.join("pam_session_wrapper.so")).status()?.success() {
        return Err(format!("rustc failed on {SOURCE}").into());
    }
    Ok(())
}

//! Compiles the BPF program. Without a suitable clang, the output is empty.

use std::{env, error::Error, fs, path::PathBuf, process::Command};

fn main() -> Result<(), Box<dyn Error>> {
    let out = PathBuf::from(env::var("OUT_DIR")?);
    println!("cargo::rerun-if-changed=layer.bpf.c");
    println!("cargo::rerun-if-changed=linux.h");
    println!("cargo::rerun-if-env-changed=CLANG");
    let (clang, object) = (env::var("CLANG").unwrap_or("clang".into()), out.join("layer.o"));

    let targets = Command::new(&clang).arg("-print-targets").output();
    if !targets.is_ok_and(|targets| String::from_utf8_lossy(&targets.stdout).contains("bpf")) {
        println!(
            "cargo::warning=no {clang} that compiles for BPF, so this build lacks the kernel layer"
        );
        return Ok(fs::write(object, "")?);
    }
    let target = if env::var("CARGO_CFG_TARGET_ENDIAN")? == "big" { "bpfeb" } else { "bpfel" };
    // `-g` emits the BTF with which the loader relocates the program for the running kernel.
    let status = Command::new(&clang)
        .args(["-target", target, "-mcpu=v2", "-O2", "-g", "-Wall", "-fno-stack-protector"])
        .args(["-fdebug-compilation-dir=.", "-c", "layer.bpf.c", "-o"])
        .arg(object)
        .status()?;
    if !status.success() {
        return Err(format!("{clang} failed on layer.bpf.c").into());
    }
    Ok(())
}

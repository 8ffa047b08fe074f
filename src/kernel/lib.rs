//! What `sessionctl kernel` puts into the kernel: the kernel layer's BPF program, and the firewall's
//! rules for `network = false`. The wrapper's parts are `host::kernel_layer` and `host::network`.

#[macro_use]
extern crate base;

pub mod boundary;
mod events;
mod firewall;
mod forwarder;
mod loader;
mod maps;
mod mounts;
mod netlink;
pub mod offline_accounts;
pub mod relaying_protocols;

pub use events::fuzz;
pub use forwarder::{EventForwarder, deliver};
pub use loader::{LACKS_PROGRAM, has_program, load, unload};
pub use maps::{KernelMaps, Summary};

use aya::maps::{Map, MapData, MapError};
use base::error::{Error, Result};
use host::kernel_layer;

/// Formats an aya error with its whole chain of sources, which is where the errno is.
fn error_with_causes(doing: impl std::fmt::Display, error: impl std::error::Error) -> Error {
    let causes = std::iter::successors(Some(&error as &dyn std::error::Error), |one| one.source());
    let causes: Vec<String> = causes.map(ToString::to_string).collect();
    error!("{doing}: {}", causes.join(": "))
}

fn pinned<Typed: TryFrom<Map, Error = MapError>>(name: &str) -> Result<Typed> {
    let path = kernel_layer::pin(name);
    MapData::from_pin(&path)
        .and_then(Map::from_map_data)
        .and_then(Typed::try_from)
        .map_err(|error| error_with_causes(path.display(), error))
}

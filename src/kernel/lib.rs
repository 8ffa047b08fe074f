//! The kernel layer: its BPF program, the loader, the maps and the events. Only `sessionctl` uses
//! this module. The wrapper's part is in `host::kernel_layer`.

#[macro_use]
extern crate base;

mod events;
mod forwarder;
mod loader;
mod maps;
mod mounts;

pub use events::fuzz;
pub use forwarder::EventForwarder;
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

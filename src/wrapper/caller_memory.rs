//! Reading the strings and structures of a call out of the caller's memory.

use command::target::ResolveError;
use host::procfs::Process;
use nix::errno::Errno;

/// No page is smaller, so an aligned read of this size never reaches an unmapped page.
const CHUNK: usize = 4096;
const MAX_PATH_BYTES: usize = 4096;

pub struct Memory {
    thread: Process,
    /// The chunks that were read last, by address. Arguments tend to lie side by side.
    chunks: Vec<(u64, Vec<u8>)>,
}

impl Memory {
    pub fn of(thread: Process) -> Self {
        Self { thread, chunks: Vec::new() }
    }

    pub fn path(&mut self, address: u64) -> Result<Vec<u8>, ResolveError> {
        self.string(address, MAX_PATH_BYTES, Errno::ENAMETOOLONG)
    }

    /// The bytes from `address` to the end of its chunk.
    fn at(&mut self, address: u64) -> Result<&[u8], ResolveError> {
        let offset = address as usize % CHUNK;
        let start = address - offset as u64;
        let position = match self.chunks.iter().position(|(known, _)| *known == start) {
            Some(position) => position,
            None => {
                let mut chunk = vec![0; CHUNK];
                self.thread.read_memory(start, &mut chunk).map_err(|errno| match errno {
                    Errno::EFAULT => errno.into(),
                    _ => ResolveError::cannot_inspect("read the caller's memory")(errno.into()),
                })?;
                self.chunks.truncate(3);
                self.chunks.insert(0, (start, chunk));
                0
            }
        };
        Ok(&self.chunks[position].1[offset..])
    }

    pub fn pointer(&mut self, address: u64, size: usize) -> Result<u64, ResolveError> {
        // Every supported processor is little-endian. A pointer may straddle two chunks.
        let mut bytes = [0; 8];
        for (offset, byte) in bytes[..size].iter_mut().enumerate() {
            *byte = self.at(address.wrapping_add(offset as u64))?[0];
        }
        Ok(u64::from_le_bytes(bytes))
    }

    /// `limit` counts the NUL at the end.
    pub fn string(
        &mut self,
        address: u64,
        limit: usize,
        too_long: Errno,
    ) -> Result<Vec<u8>, ResolveError> {
        let mut string = Vec::new();
        loop {
            let bytes = self.at(address.wrapping_add(string.len() as u64))?;
            let end = bytes.iter().position(|byte| *byte == 0);
            string.extend_from_slice(&bytes[..end.unwrap_or(bytes.len())]);
            match end {
                _ if string.len() >= limit => return Err(too_long.into()),
                Some(_) => return Ok(string),
                None => {}
            }
        }
    }
}

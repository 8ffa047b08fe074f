//! Buffers the part of a recording that the daemon does not have yet. When the buffer is full, the
//! login waits, or, if uploads are failing, the excess is recorded as a gap.

use base::sync::Waitable;
use config::recording::RecordingFailure;
use rpc::{
    now_micros,
    recording::{Frame, MAGIC, RecordedStream, RecordingHeader},
};

/// The buffer's limit. The uploader can have the same amount in flight.
const MAX_BYTES: usize = 1 << 20;
/// Once this much is buffered, it is uploaded without waiting for more.
pub const BATCH_BYTES: usize = 256 << 10;

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Delivery {
    #[default]
    Working,
    /// Uploads are failing at present, and the login continues regardless.
    Failing,
    Stopped,
}

#[derive(Default)]
pub struct BufferState {
    pub frames: Vec<u8>,
    /// How many bytes the uploader has taken from `frames` and not yet delivered.
    pub in_flight: usize,
    pub delivery: Delivery,
    /// Whether a thread is waiting for delivery, so that the uploader should not batch.
    pub flush_requested: bool,
    /// Why uploads are failing or have stopped.
    pub fault: String,
    /// The bytes dropped since the last `Gap` frame.
    pub dropped: u64,
    /// The bytes lost since the login began.
    pub lost: u64,
    transferred: (u64, u64),
    /// Whether a password is being typed. One frame covers it all, to hide its length and timing.
    is_hiding: bool,
}

pub struct RecordingBuffer {
    pub state: Waitable<BufferState>,
    pub on_failure: RecordingFailure,
}

/// Tells a copier to stop, for example because the recording has failed.
pub struct Stop;

impl BufferState {
    pub fn has_pending(&self) -> bool {
        !self.frames.is_empty() || self.transferred != (0, 0)
    }

    /// Appends `Gap` and `Transferred` frames for the pending counts.
    pub fn append_counts(&mut self) {
        if let bytes @ 1.. = std::mem::take(&mut self.dropped) {
            Frame::Gap { bytes }.append_to(&mut self.frames, now_micros());
        }
        let (received, sent) = std::mem::take(&mut self.transferred);
        if (received, sent) != (0, 0) {
            Frame::Transferred { received, sent }.append_to(&mut self.frames, now_micros());
        }
    }
}

impl RecordingBuffer {
    pub fn new(header: RecordingHeader, on_failure: RecordingFailure) -> Self {
        let buffer = Self { state: Waitable::default(), on_failure };
        let mut frames = MAGIC.to_vec();
        Frame::Begin(header).append_to(&mut frames, now_micros());
        buffer.state.lock().frames = frames;
        buffer
    }

    pub fn keep(&self, frame: &Frame) -> Result<(), Stop> {
        let mut state = self.state.wait_until(|state| {
            state.frames.len() < MAX_BYTES || state.delivery != Delivery::Working
        });
        if state.delivery == Delivery::Stopped && self.on_failure == RecordingFailure::End {
            return Err(Stop);
        }
        if state.delivery == Delivery::Stopped || state.frames.len() >= MAX_BYTES {
            if let Frame::Data(_, bytes) = frame {
                state.dropped += bytes.len() as u64;
                state.lost += bytes.len() as u64;
            }
            return Ok(());
        }
        match frame {
            Frame::Hidden { bytes: 0 } if state.is_hiding => return Ok(()),
            Frame::Hidden { .. } => state.is_hiding = true,
            Frame::Data(RecordedStream::Keys, _) => state.is_hiding = false,
            _ => {}
        }
        let before = state.frames.len();
        if *frame == Frame::End {
            state.append_counts();
        }
        frame.append_to(&mut state.frames, now_micros());
        let is_due = before == 0 || (before..state.frames.len()).contains(&(BATCH_BYTES - 1));
        drop(state);
        // Wake the uploader only for a batch's first frame, and when the batch is full.
        if is_due {
            self.state.change(|_| ());
        }
        Ok(())
    }

    pub fn count(&self, stream: RecordedStream, bytes: usize) -> Result<(), Stop> {
        let mut state = self.state.lock();
        if state.delivery == Delivery::Stopped {
            return if self.on_failure == RecordingFailure::End { Err(Stop) } else { Ok(()) };
        }
        let is_due = !state.has_pending();
        let (received, sent) = &mut state.transferred;
        *(if stream == RecordedStream::Stdin { received } else { sent }) += bytes as u64;
        drop(state);
        if is_due {
            self.state.change(|_| ());
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use record::recording::RecordingReader;

    #[test]
    fn what_does_not_fit_in_an_outage_becomes_a_gap() {
        let buffer = RecordingBuffer::new(RecordingHeader::default(), RecordingFailure::Continue);
        buffer.state.lock().delivery = Delivery::Failing;
        for _ in 0..100 {
            assert!(
                buffer
                    .keep(&Frame::Data(RecordedStream::Screen, vec![b'x'; 1 << 16].into()))
                    .is_ok()
            );
        }
        let mut state = buffer.state.lock();
        state.append_counts();
        let mut reader = RecordingReader::new(&state.frames[..]).unwrap();
        let frames: Vec<_> = std::iter::from_fn(|| reader.next_frame().unwrap()).collect();
        assert_eq!((frames.len(), &frames[16].1), (17, &Frame::Gap { bytes: 84 << 16 }));
    }
}

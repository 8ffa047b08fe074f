//! Each user's share of the disk. One rule divides the disk, and then the reserve: nobody takes more
//! than a third, or more than is left. So one user's flood leaves most of the room to the others.

use host::disk::{Disk, SPARE_INODES};

/// The room for records and recordings.
#[derive(Debug, Clone, Copy, Default)]
pub struct Space {
    pub disk: Disk,
    /// What all records and recordings take.
    pub stored: u64,
    /// `max_total_mib` in bytes, and what it leaves.
    pub ceiling: Option<u64>,
    pub below_ceiling: Option<u64>,
    pub reserve_left: u64,
}

/// What one user has stored.
#[derive(Debug, Clone, Copy, Default)]
pub struct Usage {
    pub stored: u64,
    /// What they have written since their share was nearly used up, less what was removed for that.
    owed: i64,
    /// The same since it was used up. This comes out of their part of the reserve.
    beyond: i64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Standing {
    Good,
    Slowed,
    Refused,
}

impl Space {
    /// This much is held back for the log, and as much again for recordings and other files.
    pub fn reserve(&self) -> u64 {
        (self.disk.size / 8).min((self.disk.size / 40).clamp(8 << 20, 32 << 20))
    }

    pub fn is_full(&self) -> bool {
        self.disk.free < self.reserve()
    }

    /// Without inodes, each new file costs as much of a user's part as it takes of the spare ones.
    pub fn cost_of_a_file(&self) -> u64 {
        if self.disk.lacks_inodes { self.reserve() / SPARE_INODES } else { 0 }
    }

    fn free(&self) -> u64 {
        self.disk.free.min(self.below_ceiling.unwrap_or(u64::MAX))
    }

    /// It does not depend on what other users have stored.
    pub fn third(&self) -> u64 {
        self.free().saturating_add(self.stored) / 3
    }

    pub fn share(&self) -> u64 {
        self.third().min(self.free())
    }

    fn part_of_reserve(&self) -> i64 {
        let left = if self.is_full() { self.reserve_left } else { u64::MAX };
        (self.reserve() / 3).min(left) as i64
    }

    /// What a user may write beyond their share, which others' files may have made smaller.
    fn part(&self) -> i64 {
        self.part_of_reserve().max((self.free() / 8) as i64)
    }

    /// The log is rotated at this size, so that it is compressed before anybody is slowed.
    pub fn largest_log_file(&self) -> u64 {
        (self.third() / 8).min(self.free() / 32)
    }

    pub fn note_written(&mut self, bytes: u64) {
        if self.is_full() {
            self.reserve_left = self.reserve_left.saturating_sub(bytes);
        }
        (self.disk.free, self.stored) = (self.disk.free.saturating_sub(bytes), self.stored + bytes);
    }
}

fn nearly(bytes: u64) -> u64 {
    bytes / 10 * 9
}

impl Usage {
    /// Forgets what no longer counts, since there is room again.
    pub fn settle(&mut self, space: &Space) {
        if self.stored < space.share() {
            self.beyond = 0;
        }
        if self.stored < nearly(space.share()) {
            self.owed = 0;
        }
    }

    pub fn note_written(&mut self, bytes: u64, space: &Space) {
        self.settle(space);
        self.stored += bytes;
        self.owed += bytes.min(self.stored.saturating_sub(nearly(space.share()))) as i64;
        self.beyond += bytes.min(self.stored.saturating_sub(space.share())) as i64;
    }

    pub fn note_removed(&mut self, bytes: u64) {
        (self.owed, self.beyond) = (self.owed - bytes as i64, self.beyond - bytes as i64);
    }

    /// How the user would stand after writing this much more.
    pub fn standing_after(mut self, bytes: u64, space: &Space) -> Standing {
        self.note_written(bytes, space);
        match self.beyond {
            beyond if beyond > space.part() => Standing::Refused,
            beyond if beyond > space.part() / 2 => Standing::Slowed,
            _ => Standing::Good,
        }
    }

    /// How much should be removed to make up for what the user has written.
    pub fn owed(&self, space: &Space) -> Option<u64> {
        (self.owed > space.part_of_reserve() / 4).then_some(self.owed as u64)
    }

    /// Whether the user has so much of the disk that no other's files are the cause of their shortage.
    pub fn is_short_by_themselves(&self, space: &Space) -> bool {
        self.stored >= space.ceiling.unwrap_or(u64::MAX).min(space.disk.size) / 5
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use testing::for_seeds;

    const SIZE: u64 = 200 << 20;

    fn space(free: u64) -> Space {
        let empty =
            Space { disk: Disk { size: SIZE, free, lacks_inodes: false }, ..Space::default() };
        Space { reserve_left: empty.reserve(), ..empty }
    }

    /// Writes until the user is refused or has written `most`, and returns each standing that they had.
    fn write(usage: &mut Usage, space: &mut Space, most: u64) -> Vec<Standing> {
        let mut standings = vec![Standing::Good];
        for _ in 0..most >> 16 {
            standings.push(usage.standing_after(1 << 16, space));
            if standings.last() == Some(&Standing::Refused) {
                break;
            }
            usage.note_written(1 << 16, space);
            space.note_written(1 << 16);
        }
        standings.dedup();
        standings
    }

    #[test]
    fn a_flood_is_slowed_and_refused_and_leaves_another_user_a_quarter_of_the_disk() {
        for_seeds(|rng| {
            let (space, bystander) = (&mut space(SIZE), &mut Usage::default());
            let (share, before) = (SIZE / 4, rng.u64(..SIZE / 4));
            write(bystander, space, before);
            let standings = write(&mut Usage::default(), space, SIZE);
            assert_eq!(standings, [Standing::Good, Standing::Slowed, Standing::Refused]);
            assert_eq!(write(bystander, space, share - before), [Standing::Good]);
        });
    }

    #[test]
    fn many_floods_leave_room_on_the_disk_and_in_the_reserve() {
        for free in [SIZE, 0] {
            let space = &mut space(free);
            (0..4).for_each(|_| drop(write(&mut Usage::default(), space, SIZE)));
            assert_eq!(write(&mut Usage::default(), space, 1 << 16), [Standing::Good]);
            assert!(space.reserve_left > 0 && (free == 0 || !space.is_full()));
        }
    }

    #[test]
    fn a_user_whose_share_has_shrunk_goes_on_and_loses_nothing() {
        let (disk, stored) =
            (Disk { size: 100 << 30, free: 16 << 30, lacks_inodes: false }, 18 << 30);
        let (space, usage) = (
            &mut Space { disk, stored, ..Space::default() },
            &mut Usage { stored, ..Usage::default() },
        );
        assert_eq!(write(usage, space, 512 << 20), [Standing::Good]);
        assert!(usage.stored > space.share() && !usage.is_short_by_themselves(space));
    }

    #[test]
    fn a_refusal_lifts_with_room_and_a_full_disk_alone_has_nothing_removed() {
        let (full, usage) = (&mut space(0), &mut Usage { stored: 50 << 20, ..Usage::default() });
        write(usage, full, 1 << 16);
        assert_eq!(usage.owed(full), None);
        assert_eq!(write(usage, full, SIZE).pop(), Some(Standing::Refused));
        assert!(usage.owed(full) < Some(3 << 20));
        assert_eq!(usage.standing_after(1, &space(SIZE)), Standing::Good);
    }
}

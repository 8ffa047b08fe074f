//! Reads the times in rules: `not_before`, `not_after` and `hours`.
//!
//! Only the loading of command rules calls this file, and a matcher holds the result as a
//! [`TimePattern`]. That keeps the code for time zones out of the setuid program.

use super::{matcher::TimePattern, pattern::refuse_typography, program_paths::LoadContext};
use base::error::Result;
use host::root_files::RootPath;
use jiff::{
    Timestamp,
    civil::{Date, Time},
    tz::{Offset, TimeZone},
};
use std::sync::Arc;

const DAYS: [&str; 7] =
    ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];
const MINUTES_PER_DAY: u16 = 24 * 60;

/// The first and the last second, since the Unix epoch.
#[derive(Debug)]
struct Period(i64, i64);

#[derive(Debug)]
struct WeeklyHours {
    /// The days on which the hours begin, from Monday on.
    days: [bool; 7],
    /// In minutes after midnight. If `end` is not after `start`, it is on the next day.
    start: u16,
    end: u16,
    zone: TimeZone,
}

impl TimePattern for Period {
    fn contains(&self, time: i64) -> bool {
        (self.0..=self.1).contains(&time)
    }
}

impl TimePattern for WeeklyHours {
    fn contains(&self, time: i64) -> bool {
        let Ok(time) = Timestamp::from_second(time) else { return false };
        let local = self.zone.to_datetime(time);
        let day = local.weekday().to_monday_zero_offset() as usize;
        let minute = local.hour() as u16 * 60 + local.minute() as u16;
        if self.start < self.end {
            return self.days[day] && (self.start..self.end).contains(&minute);
        }
        (self.days[day] && minute >= self.start) || (self.days[(day + 6) % 7] && minute < self.end)
    }
}

pub(super) fn not_before(text: &str, context: &mut LoadContext) -> Result<Arc<dyn TimePattern>> {
    Ok(Arc::new(Period(period(text, context)?.0, i64::MAX)))
}

pub(super) fn not_after(text: &str, context: &mut LoadContext) -> Result<Arc<dyn TimePattern>> {
    Ok(Arc::new(Period(i64::MIN, period(text, context)?.1)))
}

/// Reads a date or a time, as a test or `explain` is given it. A date means the start of that day.
pub fn parse_time(text: &str) -> Result<i64> {
    period(text, &mut LoadContext::default()).map(|period| period.0)
}

/// Formats seconds since the Unix epoch, with the day of the week.
pub fn describe_time(time: i64) -> String {
    let time = Timestamp::from_second(time).unwrap_or_default();
    format!("{time} ({:?})", Offset::UTC.to_datetime(time).weekday())
}

/// A date stands for the whole day, and a time for one second.
fn period(text: &str, context: &mut LoadContext) -> Result<Period> {
    refuse_typography(text)?;
    let invalid = || {
        error!(
            "`{text}` is not a date or a time; write 2030-01-31, 2030-01-31 18:00, \
             2030-01-31T18:00:00+01:00 or 2030-01-31 18:00 Europe/Oslo"
        )
    };
    let (date, rest) = text.split_at_checked("2030-01-31".len()).ok_or_else(invalid)?;
    let date = Some(date).filter(|date| date.as_bytes()[4] == b'-');
    let date: Date = date.and_then(|date| date.parse().ok()).ok_or_else(invalid)?;
    let clock = rest.strip_prefix(['T', 't', ' ']).map(str::trim_start);
    let (time, zone_name) =
        match clock.filter(|clock| clock.starts_with(|c: char| c.is_ascii_digit())) {
            Some(clock) => {
                let end = clock.find(|c: char| !c.is_ascii_digit() && !":.".contains(c));
                let (time, zone) = clock.split_at(end.unwrap_or(clock.len()));
                let time = if time.find(':') == Some(1) { format!("0{time}") } else { time.into() };
                let time = time.parse::<Time>().ok().filter(|_| time.contains(':'));
                (Some(time.ok_or_else(invalid)?), zone)
            }
            None if rest.is_empty() || rest.starts_with([' ', 'Z', 'z']) => (None, rest),
            None => return Err(invalid()),
        };
    let zone = zone(zone_name.trim(), context)?;
    let second = |date: Date, time| {
        zone.to_timestamp(date.to_datetime(time)).map(Timestamp::as_second).map_err(|_| invalid())
    };
    let first = second(date, time.unwrap_or(Time::midnight()))?;
    let next_day = || second(date.tomorrow().ok()?, Time::midnight()).ok();
    Ok(Period(
        first,
        if time.is_some() { first } else { next_day().map_or(i64::MAX, |next| next - 1) },
    ))
}

/// Reads `DAYS HH:MM-HH:MM ZONE`, in which each part is optional.
pub(super) fn hours(text: &str, context: &mut LoadContext) -> Result<Arc<dyn TimePattern>> {
    refuse_typography(text)?;
    let invalid = |why: &str| {
        error!(
            "`{text}`: {why}; write hours such as \"Mon-Fri 08:00-18:00\" or \"Sat,Sun Europe/Oslo\""
        )
    };
    let joined = text.replace(" - ", "-").replace(',', " ");
    let mut words = joined.split_whitespace().peekable();
    let mut days = [false; 7];
    while let Some((first, last)) = words.peek().and_then(|word| day_range(word)) {
        (0..=(last + 7 - first) % 7).for_each(|count| days[(first + count) % 7] = true);
        words.next();
    }
    let clock = words.next_if(|word| word.starts_with(|c: char| c.is_ascii_digit()));
    if clock.is_none() && days == [false; 7] {
        return Err(invalid("it begins with neither a day nor a time"));
    }
    let (start, end) = match clock.map(|clock| clock.split_once('-')) {
        None => Some((0, MINUTES_PER_DAY)),
        Some(ends) => ends.and_then(|(start, end)| minute(start).zip(minute(end))),
    }
    .filter(|(start, end)| start != end && *start < MINUTES_PER_DAY)
    .ok_or_else(|| invalid("it needs two different times from 00:00 to 24:00"))?;
    let zone_name = words.next().unwrap_or_default();
    if words.next().is_some() || zone_name.starts_with(|c: char| c.is_ascii_digit()) {
        return Err(invalid("it has a word too many, and several periods go in a list"));
    }
    let days = if days == [false; 7] { [true; 7] } else { days };
    Ok(Arc::new(WeeklyHours { days, start, end, zone: zone(zone_name, context)? }))
}

fn day_range(word: &str) -> Option<(usize, usize)> {
    let day = |name: &str| {
        DAYS.iter().position(|day| name.len() >= 3 && day.starts_with(&name.to_lowercase()))
    };
    let (first, last) = word.split_once('-').unwrap_or((word, word));
    day(first).zip(day(last))
}

fn minute(text: &str) -> Option<u16> {
    let (hour, minute) = text.split_once(':').filter(|(_, minute)| minute.len() == 2)?;
    let (hour, minute) = (hour.parse::<u8>().ok()?, minute.parse::<u8>().ok()?);
    Some(u16::from(hour) * 60 + u16::from(minute))
        .filter(|sum| minute < 60 && *sum <= MINUTES_PER_DAY)
}

fn zone(name: &str, context: &mut LoadContext) -> Result<TimeZone> {
    let unknown = || {
        error!(
            "`{name}` is not a time zone of this host; write UTC, local, an offset such as +01:00, \
             or a name from /usr/share/zoneinfo (the package tzdata)"
        )
    };
    if let Some(digits) = name.strip_prefix(['+', '-']).filter(|digits| digits.is_ascii()) {
        let minutes = match digits.len() {
            2 => minute(&format!("{digits}:00")),
            4 if !digits.contains(':') => minute(&format!("{}:{}", &digits[..2], &digits[2..])),
            _ => minute(digits),
        };
        let seconds = i32::from(minutes.ok_or_else(unknown)?) * 60;
        let offset = Offset::from_seconds(if name.starts_with('-') { -seconds } else { seconds });
        return offset.map(TimeZone::fixed).map_err(|_| unknown());
    }
    let path = match &*name.to_lowercase() {
        "" | "z" | "utc" => return Ok(TimeZone::UTC),
        "local" => RootPath::fixed("/etc/localtime"),
        _ => name
            .split('/')
            .fold(RootPath::fixed("/usr/share/zoneinfo"), |dir, part| dir.entry(part)),
    };
    context.consulted.insert(path.to_path_buf());
    match path.read() {
        Ok(data) => TimeZone::tzif(name, &data).map_err(|_| unknown()),
        // The C library takes a host without this file to be in UTC.
        Err(_) if name.eq_ignore_ascii_case("local") && !path.is_symlink() => Ok(TimeZone::UTC),
        Err(_) => Err(unknown()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use testing::{bytes_from, for_seeds};

    fn utc(text: &str) -> i64 {
        format!("{text}Z").parse::<Timestamp>().unwrap().as_second()
    }

    #[test]
    fn a_date_lasts_all_day_in_its_zone() {
        for (text, first, last) in [
            ("2030-01-31", "2030-01-31T00:00:00", "2030-01-31T23:59:59"),
            ("2030-01-31 8:30", "2030-01-31T08:30:00", "2030-01-31T08:30:00"),
            ("2030-01-31t18:00:05z", "2030-01-31T18:00:05", "2030-01-31T18:00:05"),
            ("2030-01-31T18:00-0130", "2030-01-31T19:30:00", "2030-01-31T19:30:00"),
            ("2030-01-31 +02:00", "2030-01-30T22:00:00", "2030-01-31T21:59:59"),
            // The clocks go forward on this day.
            ("2030-03-31 Europe/Oslo", "2030-03-30T23:00:00", "2030-03-31T21:59:59"),
        ] {
            let Period(from, to) = period(text, &mut LoadContext::default()).unwrap();
            assert_eq!((from, to), (utc(first), utc(last)), "{text}");
        }
        for bad in [
            "",
            "31.01.2030",
            "2030-02-30",
            "2030-01-311",
            "2030-01-31 25:00",
            "2030-01-31 18",
            "2030-01-31 ../../../etc/localtime",
            "2030-01-31 Europe",
            "2030-01-31 18:00 +1:0",
        ] {
            assert!(parse_time(bad).is_err(), "{bad}");
        }
    }

    #[test]
    fn hours_hold_from_their_start_until_before_their_end() {
        // 2030-01-04 is a Friday.
        for (text, inside, outside) in [
            ("Mon-Fri 08:00-18:00", "01-04T08:00:00", "01-04T18:00:00"),
            ("mon - friday 8:00 - 18:00", "01-04T17:59:59", "01-05T12:00:00"),
            ("Fri 22:00-06:00", "01-05T05:59:59", "01-04T05:59:59"),
            ("Sat, Sun", "01-06T23:59:59", "01-07T00:00:00"),
            ("Fri-Mon", "01-07T12:00:00", "01-08T12:00:00"),
            ("18:00-24:00 UTC", "01-05T23:59:59", "01-06T00:00:00"),
            ("08:00-09:00 Europe/Oslo", "01-04T07:00:00", "07-04T07:00:00"),
            ("Fri -05:00", "01-05T04:00:00", "01-04T04:00:00"),
        ] {
            let hours = hours(text, &mut LoadContext::default()).unwrap();
            let contains = |time| hours.contains(utc(&format!("2030-{time}")));
            assert!(contains(inside) && !contains(outside), "{text}");
        }
        for bad in [
            "",
            "Mo-Fr",
            "Mon 8-18",
            "Mon 08:00-08:00",
            "08:00-09:00 Mon",
            "Mon 08:00-24:01",
            "Mon 08:00-12:00, 13:00-18:00",
        ] {
            assert!(hours(bad, &mut LoadContext::default()).is_err(), "{bad}");
        }
    }

    #[test]
    fn a_period_and_its_reverse_divide_every_day() {
        for_seeds(|rng| {
            let context = &mut LoadContext::default();
            let noise =
                String::from_utf8_lossy(&bytes_from(rng, "01:-+ TZ,é".as_bytes(), 9)).into_owned();
            let _ = (hours(&noise, context), period(&format!("2030-01-31{noise}"), context));
            let [one, other] = [rng.u8(..12), rng.u8(12..24)].map(|hour| format!("{hour}:15"));
            let time = rng.i64(..1 << 32) % (1 << 32);
            let mut holds =
                |from, to| hours(&format!("{from}-{to} +05:45"), context).unwrap().contains(time);
            assert_ne!(holds(&one, &other), holds(&other, &one));
        });
    }
}

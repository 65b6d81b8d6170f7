//! Dates and clock times in their usual spellings.

use chrono::NaiveDate;

pub(super) const DAY: i64 = 24 * HOUR;
const HOUR: i64 = 3600;
/// No stamp has more bytes.
const LONGEST: usize = 64;
/// A year of two digits below this one is in the 2000s, as in POSIX.
const PIVOT_YEAR: u32 = 69;

/// In English and German. The first three letters suffice.
const MONTHS: [[&str; 2]; 12] = [
    ["january", "januar"],
    ["february", "februar"],
    ["march", "märz"],
    ["april", "april"],
    ["may", "mai"],
    ["june", "juni"],
    ["july", "juli"],
    ["august", "august"],
    ["september", "september"],
    ["october", "oktober"],
    ["november", "november"],
    ["december", "dezember"],
];
const WEEKDAYS: [&str; 7] =
    ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];
/// The zones that logs name, by their hours ahead of UTC.
const ZONES: [(i64, &[&str]); 10] = [
    (0, &["z", "utc", "gmt", "wet"]),
    (1, &["cet", "mez", "west", "bst"]),
    (2, &["cest", "mesz", "eet"]),
    (3, &["eest"]),
    (9, &["jst"]),
    (-4, &["edt"]),
    (-5, &["est", "cdt"]),
    (-6, &["cst", "mdt"]),
    (-7, &["mst", "pdt"]),
    (-8, &["pst"]),
];

/// The order of day, month and year in a date that does not show it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[doc(hidden)]
pub enum DateOrder {
    DayMonthYear,
    MonthDayYear,
    YearMonthDay,
}

impl DateOrder {
    pub const ALL: [Self; 3] = [Self::DayMonthYear, Self::MonthDayYear, Self::YearMonthDay];

    pub fn key(self) -> &'static str {
        ["dmy", "mdy", "ymd"][self as usize]
    }
}

/// A date, a clock time or both.
#[derive(Clone, Debug, Default)]
pub struct Stamp {
    pub(super) date: Option<Date>,
    pub(super) clock: Option<Clock>,
    /// The seconds by which its zone is ahead of UTC.
    pub(super) offset: Option<i64>,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Date {
    /// The days since 1970 in each [`DateOrder`] in which the date exists.
    days: [Option<i32>; 3],
    /// Dates with dots have the day first, nearly everywhere.
    pub is_dotted: bool,
}

#[derive(Clone, Debug)]
pub(super) struct Clock {
    pub seconds: i64,
    /// The digits after the point.
    pub fraction: String,
    /// It has two parts, which may also be minutes and seconds.
    pub is_short: bool,
}

impl Stamp {
    pub(super) fn parse(text: &str) -> Option<Self> {
        if text.len() > LONGEST || !text.contains(|c: char| c.is_ascii_digit()) {
            return None;
        }
        let text = text.to_lowercase().replace(['\u{a0}', '\u{202f}'], " ");
        let text = if text.contains('t') { extended(&text).unwrap_or(text) } else { text };
        let Some(start) = clock_start(&text) else {
            return Some(Self { date: Some(Date::parse(&text)?), ..Self::default() });
        };
        let (before, rest) = text.split_at(start);
        let length = rest.find(|c: char| !c.is_ascii_digit() && !":.,".contains(c));
        let (clock, after) = rest.split_at(length.unwrap_or(rest.len()));
        let mut stamp = Self { clock: Some(Clock::parse(clock)?), ..Self::default() };
        let before = before
            .strip_suffix('t')
            .filter(|date| date.ends_with(char::is_numeric))
            .unwrap_or(before);
        let date = format!("{before} {}", stamp.read_suffixes(after)?);
        if !date.trim().is_empty() {
            stamp.date = Some(Date::parse(&date)?);
            stamp.clock.as_ref().filter(|clock| clock.seconds <= DAY)?;
        }
        Some(stamp)
    }

    /// `20170901`, `201709010830` or `20170901083000`.
    pub(super) fn parse_digits(text: &str) -> Option<Self> {
        let (date, clock) = text.split_at_checked(8)?;
        let is_recent = date.starts_with("19") || date.starts_with("20");
        let clock = if clock.is_empty() { "0000" } else { clock };
        Self::parse(&format!("{date}t{clock}")).filter(|stamp| is_recent && stamp.exists())
    }

    fn exists(&self) -> bool {
        self.date.is_none_or(|date| date.days.iter().any(Option::is_some))
    }

    /// Reads AM or PM and the zone. What remains belongs to the date.
    fn read_suffixes(&mut self, text: &str) -> Option<String> {
        let mut words = text.split_whitespace().peekable();
        let half_day = words.next_if(|word| matches!(*word, "am" | "pm" | "a.m." | "p.m."));
        if let (Some(half), Some(clock)) = (half_day, &mut self.clock) {
            let noon = DAY / 2;
            (clock.seconds < noon + HOUR).then_some(())?;
            clock.seconds = clock.seconds % noon + if half.starts_with('p') { noon } else { 0 };
            clock.is_short = false;
        }
        while let Some(offset) = words.peek().and_then(|word| zone(word)) {
            self.offset = self.offset.or(Some(offset));
            words.next();
        }
        Some(words.collect::<Vec<_>>().join(" "))
    }

    /// The whole seconds since 1970 on its own clock, if the date exists in this order.
    pub(super) fn local_seconds(&self, order: DateOrder) -> Option<i64> {
        let days = self.date.map_or(Some(0), |date| date.days[order as usize])?;
        Some(i64::from(days) * DAY + self.clock.as_ref().map_or(0, |clock| clock.seconds))
    }
}

impl Date {
    fn parse(text: &str) -> Option<Self> {
        let is_weekday = |word: &&str| WEEKDAYS.iter().any(|day| abbreviates(word, day));
        let words = text.split(['-', '/', '.', ',', ' ', ':', '_']).filter(|word| !word.is_empty());
        let words: Vec<&str> = words.filter(|word| !is_weekday(word)).collect();
        let is_dotted = text.contains('.');
        let [a, b, c] = match words[..] {
            // A span of time from pandas.
            [count, "days" | "day"] if !text.starts_with('-') => {
                return Some(Self { days: [Some(count.parse().ok()?); 3], is_dotted });
            }
            [a, b, c] => [a, b, c],
            _ => return None,
        };
        let (month_first, month_second) = (month(a), month(b));
        let is_spelt = month_first.is_some() || month_second.is_some();
        let has_marks = ['-', '/', '.'].iter().any(|&mark| text.matches(mark).count() >= 2);
        let fields = [month_first.or(whole(a))?, month_second.or(whole(b))?, whole(c)?];
        let is_year = |word: &str| matches!(word.len(), 2 | 4);
        let is_short = |word: &str| word.len() <= 2 || month(word).is_some();
        let [first, second, third] = fields;
        let [day_first, day_second, year_first] =
            [[third, second, first], [third, first, second], fields].map(days_since_1970);
        let days = match () {
            () if !is_short(b) || !is_spelt && !has_marks => return None,
            () if month_first.is_some() && is_year(c) => [day_second; 3],
            () if a.len() == 4 && is_short(c) => [year_first; 3],
            () if !is_short(a) || !is_year(c) => return None,
            () if is_spelt => [day_first; 3],
            () => [day_first, day_second, year_first.filter(|_| a.len() == 2 && c.len() == 2)],
        };
        Some(Self { days, is_dotted })
    }
}

impl Clock {
    fn parse(text: &str) -> Option<Self> {
        let (whole_part, fraction) = text.split_once(['.', ',']).unwrap_or((text, ""));
        let parts: Vec<&str> = whole_part.split(':').collect();
        let (hours, minutes, seconds, fraction) = match parts[..] {
            [hours, minutes] if fraction.is_empty() => (hours, minutes, "00", ""),
            [minutes, seconds] => ("0", minutes, seconds, fraction),
            [hours, minutes, seconds] => (hours, minutes, seconds, fraction),
            [hours, minutes, seconds, milli] if milli.len() == 3 => {
                (hours, minutes, seconds, milli)
            }
            _ => return None,
        };
        let sexagesimal = |part| whole(part).filter(|&count| count <= 60).map(i64::from);
        let seconds =
            i64::from(whole(hours)?) * HOUR + sexagesimal(minutes)? * 60 + sexagesimal(seconds)?;
        let is_short = parts.len() == 2 && fraction.is_empty();
        let is_digits = fraction.bytes().all(|byte| byte.is_ascii_digit());
        is_digits.then(|| Self { seconds, fraction: fraction.into(), is_short })
    }
}

/// Where the hours begin. A web server's log also has a colon after the year.
fn clock_start(text: &str) -> Option<usize> {
    let colon = text.find(':')?;
    let start = text[..colon].trim_end_matches(|c: char| c.is_ascii_digit()).len();
    Some(if start > 0 && colon - start == 4 { colon + 1 } else { start })
}

/// `20170901t083000z` with its dashes and colons.
fn extended(text: &str) -> Option<String> {
    let (date, rest) = text.split_once('t').filter(|(date, _)| date.len() == 8)?;
    let digits = rest.bytes().take_while(u8::is_ascii_digit).count();
    whole(date).filter(|_| matches!(digits, 4 | 6))?;
    let clock: Vec<&str> = (0..digits).step_by(2).map(|at| &rest[at..at + 2]).collect();
    Some(format!(
        "{}-{}-{} {}{}",
        &date[..4],
        &date[4..6],
        &date[6..],
        clock.join(":"),
        &rest[digits..]
    ))
}

/// `z`, `cest`, `+02:00`, `-0500` or `utc+1`.
fn zone(word: &str) -> Option<i64> {
    let word = word.trim_matches(['(', ')']);
    if let Some((hours, _)) = ZONES.iter().find(|(_, names)| names.contains(&word)) {
        return Some(hours * HOUR);
    }
    let signed = word.trim_start_matches("utc").trim_start_matches("gmt");
    let digits = signed.strip_prefix(['+', '-'])?.replace(':', "");
    let number = i64::from(whole(&digits)?);
    let (hours, minutes) =
        if digits.len() > 2 { (number / 100, number % 100) } else { (number, 0) };
    let sign = if signed.starts_with('-') { -1 } else { 1 };
    (hours <= 14 && minutes < 60).then_some(sign * (hours * HOUR + minutes * 60))
}

fn month(word: &str) -> Option<u32> {
    let is_named = |names: &[&str; 2]| names.iter().any(|name| abbreviates(word, name));
    (1..).zip(&MONTHS).find(|(_, names)| is_named(names)).map(|(number, _)| number)
}

fn abbreviates(word: &str, name: &str) -> bool {
    word.chars().count() >= 3 && name.starts_with(word)
}

fn whole(word: &str) -> Option<u32> {
    word.parse().ok().filter(|_| !word.starts_with('+'))
}

fn days_since_1970([year, month, day]: [u32; 3]) -> Option<i32> {
    let year = match year {
        ..PIVOT_YEAR => year + 2000,
        PIVOT_YEAR..100 => year + 1900,
        _ => year,
    };
    let date = NaiveDate::from_ymd_opt(year.try_into().ok()?, month, day)?;
    (date - NaiveDate::from_ymd_opt(1970, 1, 1)?).num_days().try_into().ok()
}

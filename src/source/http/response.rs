//! What a response says, by RFC 9110.

use std::{
    io::{self, Read},
    ops::Range,
    time::{Duration, SystemTime},
};

use bstr::ByteSlice;
use ureq::{Body, http::Response};

use super::request::{Attempt, Failure, refuse};
use crate::limits::MIB;

/// A server may send a larger range than was asked for, such as a whole block of its own cache.
const MOST_UNASKED: u64 = 16 * MIB;

pub fn header(response: &Response<Body>, name: &str) -> Option<String> {
    Some(response.headers().get(name)?.as_bytes().to_str_lossy().trim().into())
}

fn date(response: &Response<Body>, name: &str) -> Option<SystemTime> {
    parse_date(&header(response, name)?)
}

pub fn parse_date(text: &str) -> Option<SystemTime> {
    if let Ok(time) = httpdate::parse_http_date(text) {
        return Some(time);
    }
    // Some servers write a zone as in mail.
    jiff::fmt::rfc2822::DateTimeParser::new().parse_timestamp(text).ok()?.try_into().ok()
}

/// The pause that the server asks for: in seconds, or until a date by its own clock.
fn retry_after(response: &Response<Body>) -> Option<Duration> {
    if let Ok(seconds) = header(response, "retry-after")?.parse() {
        return Some(Duration::from_secs(seconds));
    }
    let now = date(response, "date").unwrap_or_else(SystemTime::now);
    date(response, "retry-after")?.duration_since(now).ok()
}

fn number(text: &str) -> Option<u64> {
    text.trim().parse().ok().filter(|&number| number < i64::MAX as u64)
}

/// The range and the total of `bytes 0-99/1234`. The total is `None` for `*`.
fn content_range(response: &Response<Body>) -> Option<(Range<u64>, Option<u64>)> {
    let value = header(response, "content-range")?.to_ascii_lowercase();
    let (range, total) = value.strip_prefix("bytes ")?.split_once('/')?;
    let (first, last) = range.split_once('-')?;
    let range = number(first)?..number(last)? + 1;
    let total = if total.trim() == "*" { None } else { Some(number(total)?) };
    (!range.is_empty() && total.is_none_or(|total| range.end <= total)).then_some((range, total))
}

/// An object store sends whatever Content-Encoding came with the upload. That is only a label on the
/// stored bytes if it names no compression, or if the body is exactly the range and was not negotiated.
fn is_compressed_on_the_way(response: &Response<Body>) -> bool {
    const COMPRESSIONS: [&str; 5] = ["gzip", "deflate", "compress", "br", "zstd"];
    let codings = header(response, "content-encoding").unwrap_or_default().to_ascii_lowercase();
    if !codings.split(',').any(|name| COMPRESSIONS.contains(&name.trim().trim_start_matches("x-")))
    {
        return false;
    }
    let varies_with = header(response, "vary").unwrap_or_default().to_ascii_lowercase();
    let range_len = content_range(response).map(|(range, _)| range.end - range.start);
    let is_exact = range_len.is_some() && range_len == response.body().content_length();
    !is_exact || varies_with.contains("accept-encoding")
}

/// Fails for a response that holds none of the file.
pub fn check_status(response: &Response<Body>) -> Attempt<()> {
    let status = response.status();
    let answer = format!("the server answers {status}");
    match status.as_u16() {
        200 | 206 if is_compressed_on_the_way(response) => {
            refuse("the server compresses its answer, so the offsets are not those of the file")
        }
        200 | 206 => Ok(()),
        416 => Err(Failure::PastEnd),
        // Asking again cannot teach a server what it does not implement.
        501 | 505 => refuse(&answer),
        408 | 429 | 500.. => {
            let pause = retry_after(response).unwrap_or_default();
            Err(Failure::Passing { cause: answer, pause, os_error: None })
        }
        401 | 403 => Err(Failure::Forbidden(format!("{answer} (--header passes credentials)"))),
        404 | 410 => Err(Failure::Absent(answer)),
        _ => refuse(&answer),
    }
}

/// The part of the file that a response holds.
pub struct Part {
    /// The length of the whole file, if the server says.
    pub total: Option<u64>,
    range: Range<u64>,
    body: Box<dyn Read>,
}

impl Part {
    /// The part in `response`, which must include the start of `wanted`.
    pub fn of(response: Response<Body>, wanted: &Range<u64>) -> Attempt<Self> {
        if response.status() == 200 {
            return Self::whole(response, wanted.end);
        }
        let Some((range, total)) = content_range(&response) else {
            return refuse("the server gives no valid Content-Range");
        };
        if !range.contains(&wanted.start) || wanted.start - range.start > MOST_UNASKED {
            return refuse(&format!(
                "the server sends bytes {} to {} for a request of {} to {}",
                range.start,
                range.end - 1,
                wanted.start,
                wanted.end - 1
            ));
        }
        Ok(Self { total, range, body: Box::new(response.into_body().into_reader()) })
    }

    /// A server may answer with the whole file. That will do if the range reaches its end anyway.
    fn whole(response: Response<Body>, most: u64) -> Attempt<Self> {
        const IGNORES_RANGE: &str = "the server ignores Range requests and would send the whole \
            file; download it, then open the copy";
        let most = most.min(MOST_UNASKED);
        // With neither a length nor chunks, a broken connection would pass for the end of the file.
        let has_end = match response.body().content_length() {
            Some(len) => len <= most,
            None => header(&response, "transfer-encoding").is_some(),
        };
        if !has_end {
            return refuse(IGNORES_RANGE);
        }
        let mut bytes = Vec::new();
        let read = response.into_body().into_reader().take(most + 1).read_to_end(&mut bytes);
        match read? as u64 {
            len if len > most => refuse(IGNORES_RANGE),
            0 => Err(Failure::PastEnd),
            len => {
                Ok(Self { total: Some(len), range: 0..len, body: Box::new(io::Cursor::new(bytes)) })
            }
        }
    }

    /// Appends what there is of `wanted`. What came before a broken connection stays in `bytes`.
    pub fn append(mut self, wanted: &Range<u64>, bytes: &mut Vec<u8>) -> Attempt<()> {
        let unasked = wanted.start - self.range.start;
        io::copy(&mut self.body.by_ref().take(unasked), &mut io::sink())?;
        let count = wanted.end.min(self.range.end).saturating_sub(wanted.start);
        if (self.body.by_ref().take(count).read_to_end(bytes)? as u64) < count {
            return Err(Failure::passing("the answer ends early"));
        }
        // Reading on to the end of the body frees the connection for the next request.
        if self.range.end <= wanted.end && self.body.read(&mut [0]).is_ok_and(|more| more > 0) {
            return refuse("the server sends more than the range that it names");
        }
        Ok(())
    }
}

//! The one error type, and the macros that parsers build it with.

use std::{fmt, io, num::NonZeroI32, sync::Arc};

/// The result of every fallible call in this crate.
pub type Result<T> = std::result::Result<T, Error>;

/// What went wrong, for callers that react to it. The message has the details.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The input is in no format that fwmount knows.
    Unrecognised,
    /// The data contradicts its format or fails its checksum.
    Damaged,
    /// The data ends early, or a piece of it is absent.
    Truncated,
    /// The data needs a feature that fwmount lacks.
    Unsupported,
    /// The data is past one of the documented limits.
    Limit,
    /// The data comes from an earlier build, which was not given or is the wrong one.
    NeedsBase,
    /// The system or the network failed. Trying again may help.
    Io,
    /// The tree has no such name.
    NotFound,
    /// The request does not apply, such as reading a folder.
    InvalidInput,
    /// A server refused the credentials, or wants some. A signed link may have expired.
    Unauthorised,
    /// The caller's [`Progress`](crate::Progress) has asked to stop.
    Cancelled,
}

/// A failure, with a message that names the place and the cause.
///
/// It is cheap to clone, because one failed decode is handed to every reader that waits on it.
#[derive(Clone, Debug)]
pub struct Error {
    kind: ErrorKind,
    os_error: Option<NonZeroI32>,
    message: Arc<str>,
}

impl Error {
    #[cold]
    pub(crate) fn new(kind: ErrorKind, message: impl Into<Arc<str>>) -> Self {
        Self { kind, os_error: None, message: message.into() }
    }

    /// The class of the failure.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// The system's number for the failure, such as `ENOENT`, if a system call is its cause.
    pub fn raw_os_error(&self) -> Option<i32> {
        self.os_error.map(NonZeroI32::get)
    }

    #[cfg(feature = "http")]
    pub(crate) fn with_os_error(self, number: Option<i32>) -> Self {
        Self { os_error: number.and_then(NonZeroI32::new), ..self }
    }

    /// The same failure, seen from the layer or file named by `place`.
    pub(crate) fn at(&self, place: impl fmt::Display) -> Self {
        Self { message: format!("{place}: {self}").into(), ..*self }
    }

    /// The same failure with advice added.
    pub(crate) fn hint(&self, advice: impl fmt::Display) -> Self {
        Self { message: format!("{self} ({advice})").into(), ..*self }
    }

    /// Whether trying again would give the same failure, so that it can be remembered.
    pub(crate) fn is_lasting(&self) -> bool {
        !matches!(self.kind, ErrorKind::Io | ErrorKind::Unauthorised | ErrorKind::Cancelled)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        let text = error.to_string();
        let message = text.split(" (os error").next().unwrap_or(&text).into();
        // A reader that reads from this library passes our own errors on, with the number inside.
        let os_error = match error.get_ref().and_then(|inner| inner.downcast_ref::<Self>()) {
            Some(own) if own.kind == ErrorKind::Cancelled => return own.clone(),
            Some(own) => own.os_error,
            None => error.raw_os_error().and_then(NonZeroI32::new),
        };
        Self { kind: ErrorKind::Io, os_error, message }
    }
}

impl From<Error> for io::Error {
    /// [`io::Error::downcast`] gives the error back.
    fn from(error: Error) -> Self {
        let kind = match error.raw_os_error() {
            Some(number) => Self::from_raw_os_error(number).kind(),
            None if error.kind == ErrorKind::NotFound => io::ErrorKind::NotFound,
            None => io::ErrorKind::Other,
        };
        Self::new(kind, error)
    }
}

impl From<rustix::io::Errno> for Error {
    fn from(errno: rustix::io::Errno) -> Self {
        io::Error::from(errno).into()
    }
}

/// Adds the place to a failure as it travels up through the layers.
pub(crate) trait Context<T> {
    fn at<D: fmt::Display>(self, place: impl FnOnce() -> D) -> Result<T>;
}

impl<T, E: Into<Error>> Context<T> for std::result::Result<T, E> {
    fn at<D: fmt::Display>(self, place: impl FnOnce() -> D) -> Result<T> {
        self.map_err(|error| error.into().at(place()))
    }
}

/// For a question about a file that its damage answers too.
pub(crate) trait Tolerance<T> {
    /// `answer` in the place of a lasting failure. One that may pass stays a failure, since the
    /// answer would depend on luck.
    fn or_if_damaged(self, answer: T) -> Result<T>;
}

impl<T> Tolerance<T> for Result<T> {
    fn or_if_damaged(self, answer: T) -> Self {
        match self {
            Err(error) if error.is_lasting() => Ok(answer),
            other => other,
        }
    }
}

/// Runs `work`, and turns a panic into an error, so that a bug costs one request or file.
pub(crate) fn catch_panic<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work));
    outcome.unwrap_or_else(|_| {
        Err(Error::new(ErrorKind::Io, "internal error; please report this file"))
    })
}

/// `error!(Damaged, "format {string}")` builds an [`Error`].
macro_rules! error {
    ($kind:ident, $($message:tt)+) => {
        $crate::error::Error::new($crate::error::ErrorKind::$kind, format!($($message)+))
    };
}

/// Returns an [`Error`] from the enclosing function.
macro_rules! bail {
    ($($error:tt)+) => {
        return Err(error!($($error)+))
    };
}

/// Returns an [`Error`] from the enclosing function unless the condition holds.
macro_rules! ensure {
    ($condition:expr, $($error:tt)+) => {
        if $condition {
        } else {
            bail!($($error)+)
        }
    };
}

//! Why a command has not been carried out.

use hyper::StatusCode;

#[derive(Clone, Debug, thiserror::Error)]
#[error("{text}")]
pub struct Failure {
    /// The HTTP status code.
    pub status: u16,
    /// For the operator.
    pub text: String,
}

impl Failure {
    /// The first line. Those after it may quote a file.
    pub(crate) fn headline(&self) -> &str {
        self.text.lines().next().unwrap_or_default()
    }
}

macro_rules! kinds {
    ($($name:ident $status:ident,)*) => {
        impl Failure {
            $(pub(crate) fn $name(text: impl ToString) -> Self {
                Self { status: StatusCode::$status.as_u16(), text: text.to_string() }
            })*
        }
    };
}

kinds! {
    invalid BAD_REQUEST,
    anonymous UNAUTHORIZED,
    forbidden FORBIDDEN,
    unknown NOT_FOUND,
    wrong_method METHOD_NOT_ALLOWED,
    too_slow REQUEST_TIMEOUT,
    conflict CONFLICT,
    too_large PAYLOAD_TOO_LARGE,
    busy TOO_MANY_REQUESTS,
    unavailable SERVICE_UNAVAILABLE,
}

//! ISUP in transit, where a profile applies to it. A message that none changes goes on as it came.

mod early_acm;
mod profiles;

pub(crate) use early_acm::EarlyAcm;
pub(crate) use profiles::IsupProfiles;

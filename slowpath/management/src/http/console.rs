//! The console's files, which are part of the binary.

macro_rules! assets {
    ($($name:literal)*) => { [$(($name, include_str!(concat!("../../console/", $name)))),*] };
}

const ASSETS: &[(&str, &str)] = &assets!(
    "index.html" "console.css" "icon.svg" "main.js" "api.js" "dom.js" "chart.js" "overview.js" "alarms.js" "routes.js"
    "firewall.js" "explain.js" "history.js" "configuration.js" "users.js" "change.js" "links.js" "linksets.js"
    "translations.js" "drops.js" "backups.js" "trace.js"
);

/// Its media type and its contents.
pub(super) fn asset(path: &str) -> Option<(&'static str, &'static str)> {
    let wanted = if path == "/" { "index.html" } else { path.strip_prefix("/console/")? };
    let &(name, contents) = ASSETS.iter().find(|(name, _)| *name == wanted)?;
    let media = match name.rsplit('.').next() {
        Some("html") => "text/html; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "text/javascript; charset=utf-8",
    };
    Some((media, contents))
}

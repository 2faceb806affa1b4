//! An answer as a table for a terminal, and as CSV. Text from the wire or from a user stays text in both.

use serde_json::Value;

/// Escapes the characters that a terminal would act on, except newlines and tabs.
pub fn printable(text: &str) -> String {
    let acts = |symbol: char| {
        symbol.is_control() && !matches!(symbol, '\n' | '\t')
            || ('\u{202a}'..='\u{202e}').contains(&symbol)
    };
    text.chars()
        .map(
            |symbol| if acts(symbol) { symbol.escape_default().to_string() } else { symbol.into() },
        )
        .collect()
}

pub fn cell(value: &Value) -> String {
    match value {
        Value::Null | Value::Bool(false) => String::new(),
        Value::Bool(true) => "yes".into(),
        Value::String(text) => text.clone(),
        Value::Array(items) => Vec::from_iter(items.iter().map(cell)).join(","),
        Value::Number(number) => number
            .as_f64()
            .filter(|_| number.is_f64())
            .map_or_else(|| number.to_string(), |real| real.to_string()),
        Value::Object(_) => value.to_string(),
    }
}

/// An object is one row.
fn rows(answer: &Value) -> &[Value] {
    answer.as_array().map_or(std::slice::from_ref(answer), Vec::as_slice)
}

/// Without the optional ones that no row has.
fn present<'c>(columns: &[(String, &'c str)], answer: &Value) -> Vec<(String, &'c str)> {
    let shown = |(heading, field): &(String, &'c str)| match field.strip_suffix('?') {
        Some(optional) => rows(answer)
            .iter()
            .any(|row| !row[optional].is_null())
            .then(|| (heading.clone(), optional)),
        None => Some((heading.clone(), *field)),
    };
    columns.iter().filter_map(shown).collect()
}

pub fn aligned(columns: &[(String, &str)], answer: &Value) -> String {
    let columns = present(columns, answer);
    let row = |row: &Value| {
        Vec::from_iter(
            columns
                .iter()
                .map(|(_, field)| printable(&cell(&row[field])).replace(['\n', '\t'], " ")),
        )
    };
    let all = Vec::from_iter(
        [columns.iter().map(|(heading, _)| heading.clone()).collect()]
            .into_iter()
            .chain(rows(answer).iter().map(row)),
    );
    let widths = Vec::from_iter(
        (0..columns.len())
            .map(|at| all.iter().map(|row| row[at].chars().count()).max().unwrap_or(0).min(200)),
    );
    let line = |row: &Vec<String>| {
        let cells: String =
            row.iter().zip(&widths).map(|(cell, width)| format!("{cell:width$}  ")).collect();
        format!("{}\n", cells.trim_end())
    };
    all.iter().map(line).collect()
}

/// Text that a spreadsheet would take for a formula gets an apostrophe before it.
///
/// Text with a semicolon or a tab is quoted too, since a spreadsheet may split cells there and so find
/// a formula. The csv crate cannot be told to quote both, so it is not used here.
pub(crate) fn csv_line(values: impl IntoIterator<Item = Value>) -> String {
    let field = |value: Value| {
        let (text, is_text) = (cell(&value), !value.is_number());
        let text = if is_text && text.trim_start().starts_with(['=', '+', '-', '@']) {
            format!("'{text}")
        } else {
            text
        };
        if text.contains([',', ';', '"', '\r', '\n', '\t']) {
            format!("\"{}\"", text.replace('"', "\"\""))
        } else {
            text
        }
    };
    Vec::from_iter(values.into_iter().map(field)).join(",") + "\r\n"
}

pub fn csv(columns: &[(String, &str)], answer: &Value) -> String {
    let columns = present(columns, answer);
    let lines = rows(answer)
        .iter()
        .map(|row| csv_line(columns.iter().map(|(_, field)| row[field].clone())));
    [csv_line(columns.iter().map(|&(_, field)| field.into()))].into_iter().chain(lines).collect()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn an_optional_column_is_there_only_if_a_row_has_it() {
        let columns = [("A".into(), "a"), ("B".into(), "b?")];
        assert_eq!(csv(&columns, &json!([{ "a": 1 }])), "a\r\n1\r\n");
        assert_eq!(aligned(&columns, &json!([{ "a": 1 }, { "b": 2 }])), "A  B\n1\n   2\n");
    }

    #[test]
    fn text_stays_text() {
        let (columns, answer) = (
            [("A".into(), "a"), ("B".into(), "b")],
            json!([{ "a": "=1+1", "b": -2 }, { "a": "x\u{1b}[2J\n\"y\"", "b": 1.0 }]),
        );
        assert_eq!(csv(&columns, &answer), "a,b\r\n'=1+1,-2\r\n\"x\u{1b}[2J\n\"\"y\"\"\",1\r\n");
        assert_eq!(
            aligned(&columns, &answer),
            "A               B\n=1+1            -2\nx\\u{1b}[2J \"y\"  1\n"
        );
    }
}

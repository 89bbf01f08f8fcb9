//! Shows a JSON report as indented text and tables, so that both forms say the same.

use serde_json::{Map, Value};

use super::{output::escape, terminal};

pub fn render(value: &Value) -> String {
    let mut text = String::new();
    if let Value::Object(object) = value {
        render_object(object, 0, &mut text);
    }
    text
}

fn line(indent: usize, content: &str, text: &mut String) {
    text.push_str(&terminal::fit(format!("{:indent$}{content}", "").trim_end(), indent + 4));
    text.push('\n');
}

/// A value that fits on one line or in one cell.
fn cell(value: &Value) -> Option<String> {
    Some(match value {
        Value::Null => "-".into(),
        Value::Bool(flag) => if *flag { "yes" } else { "no" }.into(),
        Value::Number(number) => number.to_string(),
        Value::String(string) => escape(string.as_bytes()).into(),
        Value::Array(items) if items.is_empty() => "-".into(),
        Value::Array(items) => items.iter().map(cell).collect::<Option<Vec<_>>>()?.join(", "),
        Value::Object(_) => return None,
    })
}

fn render_object(object: &Map<String, Value>, indent: usize, text: &mut String) {
    for (key, value) in object {
        let label = escape(key.as_bytes()).replace('_', " ");
        match (value, cell(value)) {
            (Value::Null, _) => {}
            (Value::Array(items), _) if items.is_empty() => {}
            (Value::Array(items), _) if !items[0].is_number() => {
                line(indent, &format!("{label}:"), text);
                render_list(items, indent + 2, text);
            }
            (Value::Object(inner), _) => {
                line(indent, &format!("{label}:"), text);
                render_object(inner, indent + 2, text);
            }
            (_, cell) => line(indent, &format!("{label}: {}", cell.unwrap_or_default()), text),
        }
    }
}

fn render_list(items: &[Value], indent: usize, text: &mut String) {
    // A table that is too wide for the terminal becomes a list.
    if let Some(rows) = table(items).map(aligned)
        && rows.iter().all(|row| terminal::has_room_for(indent + row.chars().count()))
    {
        for row in &rows {
            line(indent, row, text);
        }
        return;
    }
    for item in items {
        match item {
            Value::Object(object) => {
                let start = text.len();
                render_object(object, indent + 2, text);
                if text.len() > start {
                    text.replace_range(start + indent..=start + indent, "-");
                }
            }
            _ => line(indent, &cell(item).unwrap_or_default(), text),
        }
    }
}

/// The heading and rows for a list of flat objects that are all of one sort.
fn table(items: &[Value]) -> Option<Vec<Vec<String>>> {
    let mut keys: Vec<&str> = Vec::new();
    for item in items {
        let object = item
            .as_object()
            .filter(|object| !object.contains_key("format") && !object.contains_key("type"))?;
        for (key, value) in object {
            cell(value)?;
            if !keys.contains(&key.as_str()) && !value.is_null() {
                keys.push(key);
            }
        }
    }
    let heading = keys.iter().map(|key| key.replace('_', " ").to_uppercase()).collect();
    let mut rows = vec![heading];
    for item in items {
        rows.push(keys.iter().map(|&key| cell(&item[key]).unwrap_or_default()).collect());
    }
    Some(rows)
}

fn aligned(rows: Vec<Vec<String>>) -> Vec<String> {
    let mut lines = vec![String::new(); rows.len()];
    for column in 0..rows[0].len() {
        let width = rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0).min(60);
        for (line, row) in lines.iter_mut().zip(&rows) {
            line.push_str(&format!("{:width$}  ", row[column]));
        }
    }
    lines.iter().map(|line| line.trim_end().into()).collect()
}

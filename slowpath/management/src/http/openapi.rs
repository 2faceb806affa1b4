//! The OpenAPI 3.1 document, from the list of commands.

use schemars::generate::SchemaSettings;
use serde_json::{Map, Value, json};

use crate::commands::{ALL, class};

pub(crate) fn document() -> Value {
    let settings = SchemaSettings::draft2020_12()
        .for_serialize()
        .with(|settings| settings.definitions_path = "/components/schemas".into());
    let (mut generator, mut paths) = (settings.into_generator(), json!({}));
    let failure = json!({ "type": "object", "properties": { "error": { "type": "string" } }, "required": ["error"] });
    for command in ALL.iter() {
        let (mut parameters, mut body) = (Vec::new(), Map::new());
        for (name, schema) in &command.arguments {
            let place =
                if command.path.contains(&format!("{{{name}}}")) { "path" } else { "query" };
            if place == "path" || matches!(command.method, "GET" | "DELETE") {
                parameters.push(json!({ "name": name, "in": place, "required": command.required.contains(name), "explode": false, "schema": schema }));
            } else {
                body.insert(name.clone(), schema.clone());
            }
        }
        let mut content = match (command.output)(&mut generator) {
            Some(schema) => json!({ "application/json": { "schema": schema } }),
            None => json!({ "*/*": {} }),
        };
        if !command.columns.is_empty() {
            parameters.push(
                json!({ "name": "format", "in": "query", "schema": { "enum": ["json", "csv"] } }),
            );
            content["text/csv"] = json!({});
        }
        let mut operation = json!({
            "operationId": command.name.replace(' ', "-"),
            "summary": command.summary,
            "tags": [command.class.trim_matches(['(', ')'])],
            "parameters": parameters,
            "responses": {
                "200": { "description": "Done", "content": content },
                "default": { "description": "Refused, with nothing changed", "content": { "application/json": { "schema": failure } } },
            },
        });
        if !body.is_empty() {
            let required =
                Vec::from_iter(command.required.iter().filter(|name| body.contains_key(*name)));
            let schema = json!({ "type": "object", "properties": body, "required": required, "additionalProperties": false });
            operation["requestBody"] = json!({ "required": !required.is_empty(), "content": { "application/json": { "schema": schema } } });
        }
        if command.class == class::OPEN {
            operation["security"] = json!([]);
        }
        paths[command.full_path()][command.method.to_lowercase()] = operation;
    }
    json!({
        "openapi": "3.1.0",
        "info": { "title": "sigrelay", "version": env!("CARGO_PKG_VERSION") },
        "security": [{ "token": [] }],
        "paths": paths,
        "components": { "securitySchemes": { "token": { "type": "http", "scheme": "bearer" } }, "schemas": generator.take_definitions(true) },
    })
}

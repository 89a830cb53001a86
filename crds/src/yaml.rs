//! Reads and writes YAML. This is the only module that knows which parser does it.

use kube::core::ObjectMeta;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use crate::{Common, Invalid, Kind, Spec, validate};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("is not text in UTF-8, or in UTF-16 with a byte-order mark; save it as UTF-8")]
    Encoding,
    #[error("is not valid YAML: {0}")]
    Syntax(String),
}

/// Parses each document of a file, leaving out the empty ones.
pub fn documents(bytes: &[u8]) -> Result<Vec<Value>, Error> {
    let syntax = |error: &dyn std::error::Error| Error::Syntax(error.to_string());
    let text = decode(bytes).ok_or(Error::Encoding)?;
    let mut documents = Vec::new();
    for document in serde_yaml::Deserializer::from_str(text.trim_start_matches('\u{feff}')) {
        let mut value = serde_yaml::Value::deserialize(document).map_err(|e| syntax(&e))?;
        value.apply_merge().map_err(|e| syntax(&e))?;
        if !value.is_null() {
            documents.push(serde_json::to_value(value).map_err(|e| syntax(&e))?);
        }
    }
    Ok(documents)
}

fn decode(bytes: &[u8]) -> Option<String> {
    let unit: fn([u8; 2]) -> u16 = match bytes {
        [0xff, 0xfe, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] => u16::from_be_bytes,
        _ => return String::from_utf8(bytes.to_vec()).ok().filter(|text| !text.contains('\0')),
    };
    let (pairs, []) = bytes.as_chunks::<2>() else {
        return None;
    };
    let text = char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<String, _>>();
    text.ok().filter(|text| !text.contains('\0'))
}

/// Reads one document as the API server would: defaults filled in, unknown fields refused. Returns its
/// name and spec.
pub fn resource(document: &Value) -> Result<(String, Spec), Invalid> {
    let kind = Kind::of(document).ok_or_else(|| Invalid::new("kind", "must be RedisCluster or RedisSentinel"))?;
    if document["apiVersion"] != "keyfleet.io/v1" {
        return Err(Invalid::new("apiVersion", "must be keyfleet.io/v1"));
    }
    let known = ["apiVersion", "kind", "metadata", "spec", "status"];
    let mut fields = document.as_object().into_iter().flat_map(|map| map.keys());
    if let Some(field) = fields.find(|field| !known.contains(&field.as_str())) {
        return Err(Invalid::new(field, "unknown field"));
    }
    let name = section::<ObjectMeta>(document, "metadata", &[])?.name.unwrap_or_default();
    validate::name(kind, &name)?;
    // Read as part of the whole, the common fields would lose their paths and hide unknown ones.
    section::<Common>(document, "spec", &kind.own_fields())?;
    let spec = match kind {
        Kind::RedisCluster => Spec::RedisCluster(section(document, "spec", &[])?),
        Kind::RedisSentinel => Spec::RedisSentinel(section(document, "spec", &[])?),
    };
    spec.validate()?;
    Ok((name, spec))
}

fn section<T: DeserializeOwned>(document: &Value, name: &str, skipped: &[&str]) -> Result<T, Invalid> {
    let mut value = match &document[name] {
        Value::Null => json!({}),
        value => value.clone(),
    };
    // A field with no value counts as left out.
    if let Some(fields) = value.as_object_mut() {
        fields.retain(|field, value| !value.is_null() && !skipped.contains(&field.as_str()));
    }
    let path = |within: String| format!("{name}.{}", within.replace(".?", ""));
    let mut unknown = None;
    let mut note = |field: serde_ignored::Path| unknown = Some(path(field.to_string()));
    let parsed = serde_path_to_error::deserialize(serde_ignored::Deserializer::new(value, &mut note));
    match unknown {
        Some(field) => Err(Invalid::new(field, "unknown field")),
        None => {
            parsed.map_err(|error| Invalid::new(path(error.path().to_string()).trim_end_matches('.'), error.inner()))
        }
    }
}

pub fn to_string(value: &Value) -> String {
    serde_yaml::to_string(value).expect("every JSON value can be written as YAML")
}

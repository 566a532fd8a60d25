//! Masks the body of an observer's request. A step may print a secret before playbook has read it,
//! and an observer may keep that output until the run ends, as `webhook` does.

use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper::Request;
use hyper::header::CONTENT_LENGTH;
use playbook_format::mask::Mask;
use serde_json::Value;
use wasmtime_wasi_http::{Error, WasiBody};

/// A larger body is streamed as it is, since the host's memory is not the guest's to fill.
const MAX_BYTES: usize = 1 << 20;

pub async fn mask(request: Request<WasiBody>, mask: &Mask) -> Result<Request<WasiBody>, Error> {
    let length = request.headers().get(CONTENT_LENGTH);
    let length = length.and_then(|length| length.to_str().ok()?.parse::<usize>().ok());
    if !mask.is_active() || length.is_none_or(|length| length > MAX_BYTES) {
        return Ok(request);
    }
    // wasmtime fails a body that grows past its stated length.
    let (mut head, body) = request.into_parts();
    let bytes = body.collect().await?.to_bytes();
    let bytes = masked(&bytes, mask).map_or(bytes, Bytes::from);
    head.headers.insert(CONTENT_LENGTH, bytes.len().into());
    Ok(Request::from_parts(head, Full::new(bytes).map_err(|never| match never {}).boxed_unsync()))
}

/// Returns `None` if `body` has no secret, or is not text.
fn masked(body: &[u8], mask: &Mask) -> Option<String> {
    let text = str::from_utf8(body).ok()?;
    let as_text = Some(mask.text(text)).filter(|masked| masked != text)?;
    // In JSON, a secret that is a few digits must not be masked inside a number.
    let Ok(mut json) = serde_json::from_str(text) else { return Some(as_text.into()) };
    mask_texts(&mut json, mask);
    Some(json.to_string())
}

fn mask_texts(json: &mut Value, mask: &Mask) {
    match json {
        Value::String(text) => *text = mask.text(text).into_owned(),
        Value::Array(items) => items.iter_mut().for_each(|item| mask_texts(item, mask)),
        Value::Object(entries) => {
            for (key, mut value) in std::mem::take(entries) {
                mask_texts(&mut value, mask);
                entries.insert(mask.text(&key).into(), value);
            }
        }
        Value::Null | Value::Bool(_) | Value::Number(_) => {}
    }
}

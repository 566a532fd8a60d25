//! The Kubernetes back end.

#![forbid(unsafe_code)]

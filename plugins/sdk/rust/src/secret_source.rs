//! Implements the interface `secret-source` with a plugin's function. `export!` uses these items.

use serde::de::DeserializeOwned;

use crate::glue::{Answer, parse};
use crate::{Error, Result};

pub fn fetch<R: DeserializeOwned>(
    fetch: impl FnOnce(R) -> Result<String>,
    reference: &str,
) -> Answer<String> {
    parse("`ref`", reference).and_then(fetch).map_err(Error::into_host)
}

#[doc(hidden)]
#[macro_export]
macro_rules! __export_secret_source {
    ($plugin:ident, $fetch:path) => {
        impl $crate::bindings::secret_source::exports::playbook::plugin::secret_source::Guest
            for $plugin
        {
            fn fetch(reference: String) -> $crate::glue::Answer<String> {
                $crate::secret_source::fetch($fetch, &reference)
            }
        }
        $crate::__export!(secret_source, export_secret_source);
    };
}

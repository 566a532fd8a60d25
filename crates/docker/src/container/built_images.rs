//! The ids of the images that this run has built. Another run may give their names to other images
//! at any time.

use std::collections::HashMap;
use std::sync::{Mutex, PoisonError};

use playbook_net::image_name::ImageName;
use playbook_protocol::{Failure, Level};
use playbook_system::channel::JobLink;

use crate::api::{Engine, Image};

/// Maps an image's full name to the engine that has the image, and to the image's id.
#[derive(Default)]
pub struct BuiltImages(Mutex<HashMap<String, (Engine, String)>>);

impl BuiltImages {
    pub fn record(&self, name: &str, engine: &Engine, id: &str) {
        let mut images = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        images.insert(ImageName::parse(name).to_string(), (engine.clone(), id.into()));
    }

    pub fn forget(&self, name: &str, engine: &Engine) {
        let mut images = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let name = ImageName::parse(name).to_string();
        images.retain(|own, (source_engine, _)| {
            *own != name || source_engine.address != engine.address
        });
    }

    fn get(&self, name: &str) -> Option<(Engine, String)> {
        self.0
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .get(&ImageName::parse(name).to_string())
            .cloned()
    }

    pub fn id_of(&self, name: &str) -> Option<String> {
        self.get(name).map(|(_, id)| id)
    }

    /// Returns the image that this run has built as `name`, if any. The image is copied to `engine`
    /// if only another engine has it.
    pub async fn fetch(
        &self,
        name: &str,
        engine: &Engine,
        link: &JobLink,
    ) -> Result<Option<Image>, Failure> {
        let Some((source_engine, mut id)) = self.get(name) else { return Ok(None) };
        if source_engine.address != engine.address && engine.find(&id, None).await?.is_none() {
            link.log(Level::Info, format!("Copying {name} to {}", engine.address));
            id = engine.copy_image(&id, &source_engine).await?;
            engine.tag(&id, name).await?;
        }
        engine.require_image(&id).await.map(Some)
    }
}

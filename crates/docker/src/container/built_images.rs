//! The images that this run has made. Another run may give their names to other images at any time.

use std::collections::HashMap;
use std::sync::{Mutex, PoisonError};

use playbook_net::image_name::Reference;
use playbook_protocol::{Failure, Level};
use playbook_system::channel::JobLink;

use crate::api::{Engine, Image};

/// By their names in full: the engine that has each, and its id.
#[derive(Default)]
pub struct BuiltImages(Mutex<HashMap<String, (Engine, String)>>);

impl BuiltImages {
    pub fn note(&self, name: &str, engine: &Engine, id: &str) {
        let mut made = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        made.insert(Reference::parse(name).to_string(), (engine.clone(), id.into()));
    }

    pub fn forget(&self, name: &str, engine: &Engine) {
        let (mut made, name) = (
            self.0.lock().unwrap_or_else(PoisonError::into_inner),
            Reference::parse(name).to_string(),
        );
        made.retain(|own, (maker, _)| *own != name || maker.address != engine.address);
    }

    fn get(&self, name: &str) -> Option<(Engine, String)> {
        self.0
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .get(&Reference::parse(name).to_string())
            .cloned()
    }

    pub fn id_of(&self, name: &str) -> Option<String> {
        self.get(name).map(|(_, id)| id)
    }

    /// The one of that name, if there is one. It is copied to `engine` if only another has it.
    pub async fn fetch(
        &self,
        name: &str,
        engine: &Engine,
        link: &JobLink,
    ) -> Result<Option<Image>, Failure> {
        let Some((maker, mut id)) = self.get(name) else { return Ok(None) };
        if maker.address != engine.address && engine.find(&id, None).await?.is_none() {
            link.log(Level::Info, format!("Copying {name} to {}", engine.address));
            id = engine.copy_image(&id, &maker).await?;
            engine.tag(&id, name).await?;
        }
        engine.present(&id).await.map(Some)
    }
}

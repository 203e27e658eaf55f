//! The CA's part in a rotation.

use std::sync::Arc;

use gridseal_api::v1::{RotateKeysRequest, RotationStage, Trust};
use gridseal_api::{Error, Result};
use gridseal_runtime::Node;
use tokio::sync::Mutex;

use crate::authority::Authority;
use crate::roots::KeyFile;

pub(crate) struct Rotator {
    node: Node,
    authority: Arc<Authority>,
    file: Arc<Mutex<KeyFile>>,
}

impl Rotator {
    pub(crate) fn new(node: &Node, authority: &Arc<Authority>, file: KeyFile) -> Self {
        Self {
            node: node.clone(),
            authority: authority.clone(),
            file: Arc::new(Mutex::new(file)),
        }
    }

    /// Runs to its end even if the caller leaves, so that the keys in use are those on disk.
    pub(crate) async fn rotate(&self, request: RotateKeysRequest) -> Result<Trust> {
        let (node, authority) = (self.node.clone(), self.authority.clone());
        let file = self.file.clone().lock_owned().await;
        if request.stage() == RotationStage::Steady && !node.identity().is_under_active_keys() {
            return Err(Error::Unavailable(
                "it has yet to renew under its new keys".into(),
            ));
        }
        let step = tokio::spawn(async move {
            let present = authority.keyring();
            let saving = tokio::task::spawn_blocking(move || {
                (
                    file.rotate(&present, request.stage(), request.key_set),
                    file,
                )
            });
            let (saved, _alone) = saving.await.map_err(Error::internal)?;
            if let Some(keyring) = saved? {
                authority.set_keyring(keyring);
            }
            node.adopt_trust(authority.trust()).await?;
            Ok(authority.trust())
        });
        step.await.map_err(Error::internal)?
    }
}

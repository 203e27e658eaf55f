//! A small file system that a test can fill. It takes the right to mount.

use std::fs::File;
use std::path::{Path, PathBuf};

use rustix::fs::{FallocateFlags, fallocate, statvfs};

use super::Program;

/// It is unmounted when it is dropped.
pub(crate) struct SmallDisk(PathBuf);

impl SmallDisk {
    pub(crate) async fn mount(path: &Path, mebibytes: u32) -> Self {
        std::fs::create_dir_all(path).unwrap();
        let options = format!("-t tmpfs -o size={mebibytes}m,mode=700 tmpfs");
        let mount = Program::new("mount").words(&options).arg(path);
        mount.succeeds().await;
        Self(path.to_owned())
    }

    /// Leaves an eighth of it free, which is less than a store keeps in reserve.
    pub(crate) fn fill(&self) {
        let disk = statvfs(&self.0).unwrap();
        self.occupy((disk.f_bavail - disk.f_blocks / 8) * disk.f_frsize);
    }

    /// Leaves no room at all.
    pub(crate) fn fill_to_the_brim(&self) {
        let disk = statvfs(&self.0).unwrap();
        self.occupy(disk.f_bavail * disk.f_frsize);
    }

    pub(crate) fn is_full(&self) -> bool {
        self.0.join("ballast").exists()
    }

    pub(crate) fn make_room(&self) {
        std::fs::remove_file(self.0.join("ballast")).unwrap();
    }

    fn occupy(&self, bytes: u64) {
        let ballast = File::create_new(self.0.join("ballast")).unwrap();
        fallocate(ballast, FallocateFlags::empty(), 0, bytes).unwrap();
    }
}

impl Drop for SmallDisk {
    fn drop(&mut self) {
        let _ = std::process::Command::new("umount")
            .arg("--lazy")
            .arg(&self.0)
            .status();
    }
}

//! Pseudo-terminals that stand in for serial ports.

use std::os::fd::OwnedFd;
use std::path::Path;

use rustix::fs::{Mode, OFlags};
use rustix::pty::{self, OpenptFlags};

/// The far end of a new pseudo-terminal, whose port is behind the symbolic link `link`.
pub(crate) fn pseudo_terminal(link: &Path) -> OwnedFd {
    let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
    let far_end = pty::openpt(flags).unwrap();
    pty::grantpt(&far_end).unwrap();
    pty::unlockpt(&far_end).unwrap();
    rustix::fs::symlink(pty::ptsname(&far_end, []).unwrap(), link).unwrap();
    far_end
}

pub(crate) fn open_port(link: &Path) -> OwnedFd {
    let flags = OFlags::RDWR | OFlags::NOCTTY | OFlags::CLOEXEC;
    rustix::fs::open(link, flags, Mode::empty()).unwrap()
}

//! Tells when a device may have changed its size, so that an idle daemon need not keep asking.

use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::time::Duration;

use rustix::fs::inotify;
use rustix::net::netlink::{KOBJECT_UEVENT, SocketAddrNetlink};
use rustix::net::{AddressFamily, SocketFlags, SocketType, bind, socket_with};

use super::{DeviceFile, Waker};

/// The group of the kernel's own events, as opposed to udev's.
const KERNEL_EVENTS: u32 = 1;
/// How often to look where the kernel cannot tell.
const WITHOUT_EVENTS: Duration = Duration::from_secs(5);

pub struct Resizes {
    events: Option<OwnedFd>,
    waker: Waker,
}

fn events_of(device: &DeviceFile) -> io::Result<OwnedFd> {
    if device.is_image() {
        // Whoever truncates an image closes it afterwards, and the daemon's own writes do not.
        let events = inotify::init(inotify::CreateFlags::CLOEXEC | inotify::CreateFlags::NONBLOCK)?;
        let image = format!("/proc/self/fd/{}", device.as_fd().as_raw_fd());
        inotify::add_watch(&events, image, inotify::WatchFlags::CLOSE_WRITE)?;
        return Ok(events);
    }
    let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
    let events =
        socket_with(AddressFamily::NETLINK, SocketType::DGRAM, flags, Some(KOBJECT_UEVENT))?;
    bind(&events, &SocketAddrNetlink::new(0, KERNEL_EVENTS))?;
    Ok(events)
}

impl Resizes {
    /// `waker` ends a `wait` too.
    pub fn of(device: &DeviceFile, waker: Waker) -> Self {
        Self { events: events_of(device).ok(), waker }
    }

    /// Returns when the size may have changed, or after `limit`.
    pub fn wait(&self, limit: Duration) {
        let Some(events) = &self.events else {
            return self.waker.wait(None, limit.min(WITHOUT_EVENTS));
        };
        self.waker.wait(Some(events.as_fd()), limit);
        while rustix::io::read(events, &mut [0; 4096]).is_ok() {}
    }
}

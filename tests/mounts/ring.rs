//! Transfers that are too long for a block device to take whole.

use std::fs;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use lullfs::device::{
    Access, Command, CommandId, DeviceFile, IoMethod, Operation, Outcome, Queue, Waker,
};
use lullfs::units::{DeviceOffset, Extent, Size};
use rustix::io::Errno;

use crate::harness::{PATIENCE, random_bytes, site};

fn queue_on(path: &str) -> Queue {
    let device = Arc::new(DeviceFile::open(Path::new(path), Access::ReadWrite).unwrap());
    Queue::new(device, IoMethod::Uring, Waker::new().unwrap()).unwrap()
}

fn run(queue: &mut Queue, operation: Operation) -> Outcome {
    let start = Instant::now();
    queue.submit(Command { id: CommandId(u64::MAX), operation });
    loop {
        assert!(start.elapsed() < PATIENCE, "the command never completed");
        match queue.poll() {
            Some(completion) => return completion.outcome,
            None => queue.wait(Duration::from_millis(100)),
        }
    }
}

fn read(start: u64, len: u64) -> Operation {
    Operation::Read(Extent::new(DeviceOffset(start), Size(len)))
}

#[test]
fn every_byte_lands_in_its_place_and_a_bad_sector_in_any_part_fails_the_read() {
    let site = site!();
    site.blank("a.img", 64 << 20);
    let bad = 32 << 20;
    let disk = site.disk(&format!("--image a.img --sector 512 --bad {bad}"));
    let mut queue = queue_on(&disk.path);
    for len in [(512 << 10) + 512, 1100 << 10, (5 << 20) + 1536] {
        let data = Bytes::from(random_bytes(len, len as usize));
        let pieces = [0..512, 512..300 << 10, 300 << 10..len as usize].map(|part| data.slice(part));
        let extent = Extent::new(DeviceOffset(1536), Size(len));
        run(&mut queue, Operation::Write(extent, pieces.into_iter().collect())).unwrap();
        run(&mut queue, Operation::Flush).unwrap();
        assert!(fs::read(site.path("a.img")).unwrap()[1536..][..len as usize] == data);
        assert!(run(&mut queue, read(1536, len)).unwrap() == data);
        for before in [0, len / 1024 * 512, len - 512] {
            assert_eq!(run(&mut queue, read(bad - before, len)), Err(Errno::IO));
        }
    }
}

#[test]
fn none_is_left_to_a_worker_where_the_next_command_would_overtake_it() {
    let site = site!();
    site.blank("a.img", 64 << 20);
    let disk = site.disk("--image a.img");
    let has_worker = || {
        let mut queue = queue_on(&disk.path);
        let data = run(&mut queue, read(0, 2 << 20)).unwrap();
        run(&mut queue, Operation::write(DeviceOffset(0), data)).unwrap();
        let name = format!("iou-wrk-{}", rustix::thread::gettid().as_raw_pid());
        let threads = fs::read_dir("/proc/self/task").unwrap().flatten();
        let mut names = threads.flat_map(|thread| fs::read_to_string(thread.path().join("comm")));
        names.any(|own| own.trim() == name)
    };
    // A kernel that is short of memory turns to a worker too, so one clean try is enough.
    let mut tries = (0..10).map(|_| std::thread::scope(|scope| scope.spawn(has_worker).join()));
    assert!(tries.any(|has_worker| !has_worker.unwrap()));
}

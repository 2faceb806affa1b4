//! A file in memory, for random look-ups, which a writer of that file cannot harm.
//!
//! Truncating a mapped file would end the process with SIGBUS. So the file is mapped only under a
//! lease, which makes a writer wait until the mapping has been replaced by a copy. A thread of
//! the mapping's own watches the lease, so no caller has to.

use std::fs::File;
use std::io;
use std::ops::Deref;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use memmap2::{Advice, Mmap, MmapMut};

/// A Linux constant that `libc` lacks.
const F_SETSIG: i32 = 10;

const LOOK: Duration = Duration::from_millis(200);
/// The kernel blocks a writer for 45 s by default. This many looks take 20 s.
const MOST_FAILURES: u32 = 100;

pub struct Mapping {
    map: Arc<Mmap>,
    /// The thread that watches the lease, and what it ends with. `None` if the file was copied.
    watcher: Option<(JoinHandle<()>, mpsc::Sender<()>)>,
    is_held: bool,
}

fn control(file: &File, command: i32, value: i32) -> i32 {
    // SAFETY: the descriptor is open, and each command used here takes a number.
    unsafe { libc::fcntl(file.as_raw_fd(), command, value) }
}

fn copy(file: &File, length: usize) -> io::Result<Mmap> {
    let mut copy = MmapMut::map_anon(length)?;
    // If it is refused, the pages stay small.
    let _ = copy.advise(Advice::HugePage);
    file.read_exact_at(&mut copy, 0)?;
    copy.make_read_only()
}

/// Puts a copy of the file in the place of its mapping.
fn replace_with_copy(map: &Mmap, file: &File) -> io::Result<()> {
    if map.is_empty() {
        return Ok(());
    }
    let (copy, length) = (copy(file, map.len())?, map.len());
    let (from, flags) =
        (copy.as_ptr().cast_mut().cast(), libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED);
    // SAFETY: both are whole mappings of this length and with the same octets, and one replaces
    // the other in a single step.
    if unsafe { libc::mremap(from, length, length, flags, map.as_ptr()) } == libc::MAP_FAILED {
        return Err(io::Error::last_os_error());
    }
    // The copy's pages now belong to the mapping.
    std::mem::forget(copy);
    Ok(())
}

/// Waits for a writer, and makes way for it. It ends then, or when the mapping is dropped.
fn watch(map: &Mmap, file: &File, end: &mpsc::Receiver<()>) {
    let mut failures = 0;
    while end.recv_timeout(LOOK) == Err(RecvTimeoutError::Timeout) {
        if control(file, libc::F_GETLEASE, 0) == libc::F_RDLCK {
            continue;
        }
        match replace_with_copy(map, file) {
            Ok(()) => break,
            Err(_) if failures < MOST_FAILURES => failures += 1,
            Err(error) => {
                eprintln!(
                    "a mapped file is about to be overwritten, and cannot be copied: {error}"
                );
                std::process::abort();
            }
        }
    }
    control(file, libc::F_SETLEASE, libc::F_UNLCK);
}

impl Mapping {
    /// Reads it all in, on huge pages where the file system has them, and locks it there if the
    /// process may. A file that cannot be leased is copied.
    pub fn of(file: File) -> io::Result<Self> {
        // The kernel announces a writer with a signal. SIGURG is ignored by default.
        if control(&file, F_SETSIG, libc::SIGURG) != 0
            || control(&file, libc::F_SETLEASE, libc::F_RDLCK) != 0
        {
            let length = file.metadata()?.len().try_into().map_err(io::Error::other)?;
            return Ok(Self { map: copy(&file, length)?.into(), watcher: None, is_held: true });
        }
        // SAFETY: the lease keeps writers out until the thread below has made way for them. Only a
        // process that is stopped for the kernel's whole lease break time would miss its turn.
        let map = Arc::new(unsafe { Mmap::map(&file) }?);
        let (watched, (end, ended)) = (map.clone(), mpsc::channel());
        let thread = thread::Builder::new()
            .name("mapping".into())
            .spawn(move || watch(&watched, &file, &ended))?;
        // Each may be refused, and then costs only time.
        let _ = (map.advise(Advice::HugePage), map.advise(Advice::PopulateRead));
        Ok(Self { is_held: map.lock().is_ok(), map, watcher: Some((thread, end)) })
    }

    /// Whether the kernel keeps it in memory, and never has to read it again.
    pub fn is_held(&self) -> bool {
        self.is_held
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        if let Some((thread, end)) = self.watcher.take() {
            drop(end);
            // It does not panic.
            let _ = thread.join();
        }
    }
}

impl Deref for Mapping {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.map
    }
}

#[test]
fn a_writer_is_let_through_and_harms_nothing_though_no_one_polls() {
    let path = tempfile::NamedTempFile::new().unwrap().into_temp_path();
    std::fs::write(&path, [7; 20_000]).unwrap();
    let mapping = Mapping::of(File::open(&path).unwrap()).unwrap();
    assert!(mapping.watcher.is_some(), "the file is mapped, and not copied");
    std::fs::write(&path, [9; 20_000]).unwrap();
    assert_eq!(*mapping, [7; 20_000]);
}

//! A file in memory, for random look-ups, which a writer of that file cannot harm.
//!
//! Truncating a mapped file would end the process with SIGBUS. So the file is mapped only under a
//! lease, which makes a writer wait until the mapping has been replaced by a copy.

use std::fs::File;
use std::io;
use std::ops::Deref;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::sync::{Mutex, PoisonError};

use memmap2::{Advice, Mmap, MmapMut};

/// A Linux constant that `libc` lacks.
const F_SETSIG: i32 = 10;

pub struct Mapping {
    map: Mmap,
    /// `None` once the map is a copy.
    leased: Mutex<Option<File>>,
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

impl Mapping {
    /// Reads it all in, on huge pages where the file system has them, and locks it there if the
    /// process may. A file that cannot be leased is copied.
    pub fn of(file: File) -> io::Result<Self> {
        // The kernel announces a writer with a signal. SIGURG is ignored by default.
        if control(&file, F_SETSIG, libc::SIGURG) != 0
            || control(&file, libc::F_SETLEASE, libc::F_RDLCK) != 0
        {
            let length = file.metadata()?.len().try_into().map_err(io::Error::other)?;
            return Ok(Self { map: copy(&file, length)?, leased: None.into(), is_held: true });
        }
        // SAFETY: the lease keeps writers out until `make_way` has run, or the kernel's lease break
        // time ends.
        let map = unsafe { Mmap::map(&file) }?;
        // Each may be refused, and then costs only time.
        let _ = (map.advise(Advice::HugePage), map.advise(Advice::PopulateRead));
        Ok(Self { is_held: map.lock().is_ok(), map, leased: Some(file).into() })
    }

    /// Whether the kernel keeps it in memory, and never has to read it again.
    pub fn is_held(&self) -> bool {
        self.is_held
    }

    /// If a writer is waiting, replaces the mapping with a copy, and lets the writer go on. Call it
    /// about every second: the kernel blocks a writer for at most 45 s.
    pub fn make_way(&self) -> io::Result<()> {
        let mut leased = self.leased.lock().unwrap_or_else(PoisonError::into_inner);
        let Some(file) =
            leased.as_ref().filter(|file| control(file, libc::F_GETLEASE, 0) != libc::F_RDLCK)
        else {
            return Ok(());
        };
        let (copy, length) = (copy(file, self.map.len())?, self.map.len());
        let (from, flags) =
            (copy.as_ptr().cast_mut().cast(), libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED);
        // SAFETY: both are whole mappings of this length and with the same octets, and one replaces
        // the other in a single step.
        if unsafe { libc::mremap(from, length, length, flags, self.map.as_ptr()) }
            == libc::MAP_FAILED
        {
            return Err(io::Error::last_os_error());
        }
        // The copy's pages now belong to the mapping.
        std::mem::forget(copy);
        control(file, libc::F_SETLEASE, libc::F_UNLCK);
        *leased = None;
        Ok(())
    }
}

impl Deref for Mapping {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.map
    }
}

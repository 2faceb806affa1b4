//! The table's file. `docs/portability.md` gives its format.

use std::fs::{self, File, Metadata};
use std::io::{self, Read, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use crc_fast::{CrcAlgorithm, Digest};
use sigrelay_cpu::Mapping;
use sigrelay_tables::portability::buckets::{self, BUCKET, SHARDS, Word};
use sigrelay_tables::portability::{Numbers, RoutingNumbers};
use sigrelay_wire::Digits;

use crate::{Error, beside, record};

const MAGIC: &[u8; 16] = b"sigrelay numbers";
const VERSION: u64 = 1;
const HEADER: usize = 64;
const NO_TABLE: &str = "is not a table of ported numbers";
/// The file is written in blocks of this length, which the kernel can then map as huge pages.
const BLOCK: usize = 2 << 20;

/// Changes when the file is replaced by another, or is overwritten.
pub(crate) type Stamp = (u64, u64, u64, Option<SystemTime>);

pub(crate) fn stamp(file: &Metadata) -> Stamp {
    (file.dev(), file.ino(), file.len(), file.modified().ok())
}

/// Refuses a file that is there, and is not a table.
pub fn check_replaceable(path: &Path) -> Result<(), Error> {
    let mut start = Vec::new();
    match File::open(path).and_then(|file| file.take(MAGIC.len() as u64).read_to_end(&mut start)) {
        Err(cause) if cause.kind() != io::ErrorKind::NotFound => {
            Err(Error::Read(path.into(), cause))
        }
        _ if MAGIC.starts_with(&start) => Ok(()),
        _ => Err(Error::Refused(path.into(), NO_TABLE.into(), "remove it, or name another file")),
    }
}

pub(crate) struct Table {
    pub(crate) numbers: Numbers,
    /// Chosen at random for each file. A journal names the file that it follows.
    pub(crate) identity: u64,
    pub(crate) stamp: Stamp,
    pub(crate) octets: u64,
    pub(crate) is_held: bool,
}

/// Parses what follows the version. `None` if it is damaged.
fn parse(file: Arc<Mapping>) -> Option<(Numbers, u64)> {
    let (whole, checksum) = file.split_last_chunk()?;
    let fields: &[[u8; 8]; 5] = whole.get(24..HEADER)?.as_chunks().0.try_into().ok()?;
    let [identity, width, singles, ranges, routes] = fields.map(u64::from_le_bytes);
    let length = |count: u64, each: usize| usize::try_from(count).ok()?.checked_mul(each);
    let (buckets, rest) = whole[HEADER..].split_at_checked(length(width, SHARDS * BUCKET)?)?;
    let (ranges, rest) = rest.split_at_checked(length(ranges, record::LENGTH)?)?;
    (length(routes, 16) == Some(rest.len())
        && singles <= buckets.len() as u64
        && crc_fast::crc32_iscsi(whole) == u32::from_le_bytes(*checksum))
    .then_some(())?;
    let mut routing = RoutingNumbers::default();
    for &bits in rest.as_chunks().0 {
        routing.value_of(Digits::from_bits(u128::from_le_bytes(bits))?).ok()?;
    }
    (routing.all().len() as u64 == routes).then_some(())?;
    let singles = Numbers::filed(file.clone(), HEADER..HEADER + buckets.len(), singles, routing);
    Some((singles.with(record::read_all(ranges)?).ok()?.0, identity))
}

impl Table {
    pub(crate) fn open(path: &Path) -> Result<Self, Error> {
        let map = |file: File| Ok((file.metadata()?, Mapping::of(file)?));
        let (about, file) =
            File::open(path).and_then(map).map_err(|cause| Error::Read(path.into(), cause))?;
        let refuse = |why: String, fix| Err(Error::Refused(path.into(), why, fix));
        match file
            .strip_prefix(MAGIC)
            .map(|rest| rest.first_chunk().copied().map(u64::from_le_bytes))
        {
            None => return refuse(NO_TABLE.into(), "make one with `sigrelay numbers compile`"),
            Some(Some(other)) if other != VERSION => {
                return refuse(
                    format!("is of version {other}, and this gateway reads version {VERSION}"),
                    "use a later gateway, or compile the table again",
                );
            }
            Some(_) => {}
        }
        let is_held = file.is_held();
        match parse(file.into()) {
            Some((numbers, identity)) => {
                Ok(Self { numbers, identity, stamp: stamp(&about), octets: about.len(), is_held })
            }
            None => refuse(
                "is damaged: its length or its checksum is wrong".into(),
                "restore it, or compile it again",
            ),
        }
    }
}

/// A file that is being written, under another name. It is removed unless it is [installed](Draft::install).
pub(crate) struct Draft {
    path: PathBuf,
    /// The file is locked. At the end it is reopened, since a file that is open for writing cannot
    /// be leased.
    file: File,
    waiting: Vec<u8>,
    checksum: Digest,
    is_installed: bool,
}

/// What a new file is to hold.
pub(crate) struct Contents<'c, F> {
    /// The most words that any shard has.
    pub(crate) fullest: usize,
    /// Returns the words of a shard.
    pub(crate) words: F,
    /// For the ranges and the routing numbers.
    pub(crate) rest: &'c Numbers,
}

impl Draft {
    /// `doing` names the work, which only one process does at a time.
    pub(crate) fn begin(table: &Path, doing: &str) -> Result<Self, Error> {
        let path = beside(table, doing);
        let create = || {
            // A process that was killed may have left its draft.
            if let Ok(old) = File::open(&path) {
                old.try_lock().map_err(|_| io::Error::other("another process is writing it"))?;
                fs::remove_file(&path)?;
            }
            let file = File::create_new(&path)?;
            file.lock().map(|()| file)
        };
        let file = create().map_err(|cause| Error::Write(path.clone(), cause))?;
        Ok(Self {
            path,
            file,
            waiting: Vec::new(),
            checksum: Digest::new(CrcAlgorithm::Crc32Iscsi),
            is_installed: false,
        })
    }

    pub(crate) fn is_under_way(table: &Path, doing: &str) -> bool {
        File::open(beside(table, doing)).is_ok_and(|draft| draft.try_lock_shared().is_err())
    }

    fn put(&mut self, octets: &[u8]) -> io::Result<()> {
        self.checksum.update(octets);
        self.waiting.extend_from_slice(octets);
        let whole = self.waiting.len() / BLOCK * BLOCK;
        self.file.write_all(&self.waiting[..whole])?;
        self.waiting.drain(..whole);
        Ok(())
    }

    fn put_all<I: Iterator<Item = Word>>(
        &mut self,
        Contents { fullest, mut words, rest }: Contents<'_, impl FnMut(usize) -> I>,
        singles: u64,
    ) -> io::Result<()> {
        let (width, routes) = (buckets::width_for(fullest), rest.routing_numbers().all());
        let identity = getrandom::u64().map_err(|cause| io::Error::other(cause.to_string()))?;
        let fields = [
            VERSION,
            identity,
            width as u64,
            singles,
            rest.ranges().len() as u64,
            routes.len() as u64,
        ];
        self.put(&[MAGIC, fields.map(u64::to_le_bytes).as_flattened()].concat())?;
        let mut shard = vec![0; width * BUCKET];
        for at in 0..SHARDS {
            shard.fill(0);
            words(at).for_each(|word| _ = buckets::insert(&mut shard, word));
            self.put(&shard)?;
        }
        rest.ranges().try_for_each(|range| self.put(&record::write(range)))?;
        routes.iter().try_for_each(|digits| self.put(&digits.bits().to_le_bytes()))?;
        self.waiting.extend((self.checksum.finalize() as u32).to_le_bytes());
        self.file.write_all(&self.waiting)?;
        self.file.sync_all()?;
        self.file = File::open(&self.path)?;
        self.file.lock()
    }

    /// Writes it out, and reads it back.
    pub(crate) fn write<I: Iterator<Item = Word>>(
        &mut self,
        contents: Contents<'_, impl FnMut(usize) -> I>,
        singles: u64,
    ) -> Result<Table, Error> {
        self.put_all(contents, singles).map_err(|cause| Error::Write(self.path.clone(), cause))?;
        Table::open(&self.path)
    }

    /// Renames the draft to the table's name, unless the file of that name is no longer `replaced`.
    pub(crate) fn install(mut self, table: &Path, replaced: Option<Stamp>) -> Result<(), Error> {
        let mut rename = || {
            let directory = directory_of(table)?;
            directory.lock()?;
            if replaced.is_some() && fs::metadata(table).ok().as_ref().map(stamp) != replaced {
                return Err(io::Error::other("another table has taken its place meanwhile"));
            }
            fs::rename(&self.path, table)?;
            self.is_installed = true;
            directory.sync_all()
        };
        rename().map_err(|cause| Error::Write(table.into(), cause))
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        if !self.is_installed {
            // A failure is harmless, since the next draft removes the file too.
            let _ = fs::remove_file(&self.path);
        }
    }
}

pub(crate) fn directory_of(path: &Path) -> io::Result<File> {
    File::open(
        path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new(".")),
    )
}

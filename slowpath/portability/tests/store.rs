//! The table against a naive model, its two files against damage, and CSV as people save it.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;

use sigrelay_config::{Config, NumberStore};
use sigrelay_portability::{Compiler, Order, Reply, Status, Store, read};

const NODE: &str = "[[interface]]\nname = 'sig'\nkind = 'udp'\naddresses = '127.0.0.1'\n\
    [[network]]\nname = 'n'\nindicator = 2\npoint_code = 2\n\
    [[link]]\nname = 'a'\nlocal = '127.0.0.1:2905'\nremote = '127.0.0.1:3001'\n\
    [[linkset]]\nname = 'a'\nadjacent = 1\nlinks = 'a'\n\
    [portability]\nfile = 'table'\ncountry_code = '999'\n";
const HEADER: &str = "number,routing_number,range_end,action\n";

struct Site {
    directory: tempfile::TempDir,
    settings: NumberStore,
}

impl Site {
    fn with(more: &str) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let config = Config::parse(&format!("{NODE}{more}"), &directory.path().join("node.toml"));
        Self { settings: config.unwrap_or_else(|why| panic!("{why}")).numbers.unwrap(), directory }
    }

    fn new(rows: &str) -> Self {
        let site = Self::with("national_prefix = '0'");
        site.compile(format!("{HEADER}{rows}")).unwrap();
        site
    }

    fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    fn compile(&self, csv: impl AsRef<[u8]>) -> Result<Status, String> {
        fs::write(self.path("rows.csv"), csv).unwrap();
        let (mut compiler, reader) =
            (Compiler::new(&self.settings.file).unwrap(), &self.settings.reader);
        let read = compiler.read(reader, &self.path("rows.csv"), |file| file);
        read.and_then(|_| compiler.finish(reader, || {})).map_err(|error| error.to_string())
    }

    fn open(&self) -> Result<Store, String> {
        Store::open(self.settings.clone(), drop).map_err(|error| error.to_string())
    }

    fn apply(&self, store: &mut Store, rows: &str) -> Result<Reply, String> {
        fs::write(self.path("changes.csv"), format!("{HEADER}{rows}")).unwrap();
        store.obey(&Order::Apply { file: self.path("changes.csv") })
    }

    fn get(&self, number: u64) -> Option<String> {
        read(&self.settings.file).unwrap().get(number).map(|digits| digits.to_string())
    }
}

#[test]
fn the_table_agrees_with_a_naive_model_through_changes_compactions_and_restarts() {
    const FIRST: u64 = 99_930_000_000;
    for seed in 0..4 {
        let (mut random, mut model) =
            (fastrand::Rng::with_seed(seed), BTreeMap::<[u64; 2], Option<String>>::new());
        // Ranges whose lengths are powers of four nest, and never overlap.
        let mut rows = |count: usize, removes: bool, model: &mut BTreeMap<_, _>| {
            let mut batch = BTreeMap::new();
            for _ in 0..count {
                let size = if random.u16(..400) == 0 { 4u64.pow(random.u32(1..6)) } else { 1 };
                let first = FIRST + random.u64(..40_000) / size * size;
                let to = match random.u8(..8) {
                    0..3 if removes => None,
                    3 => Some("none".to_owned()),
                    _ => Some(format!("0d{}", random.u16(..300))),
                };
                batch.insert([first, first + size - 1], to);
            }
            let row = |([first, last], to): (&[u64; 2], &Option<String>)| match to {
                Some(to) => format!("{first},{to},{last}\n"),
                None => format!("{first},,{last},remove\n"),
            };
            let text = String::from_iter(batch.iter().map(row));
            model.extend(batch);
            model.retain(|_, to: &mut Option<String>| to.is_some());
            text
        };
        let site = Site::new(&rows([0, 30, 8000, 30_000][seed as usize], false, &mut model));
        let mut store = site.open().unwrap();
        for round in 0..8 {
            site.apply(&mut store, &rows([1, 9000, 40][round % 3], true, &mut model)).unwrap();
            if round % 4 == 1 {
                store.obey(&Order::Compact).unwrap();
            } else if round % 4 == 3 {
                drop(store);
                store = site.open().unwrap();
            }
            let ranges = Vec::from_iter(model.iter().filter(|([first, last], _)| first != last));
            for number in FIRST - 5..FIRST + 41_000 {
                let holding =
                    ranges.iter().filter(|([first, last], _)| (*first..=*last).contains(&number));
                let narrowest =
                    holding.min_by_key(|([first, last], _)| last - first).map(|&(_, to)| to);
                let wanted = model
                    .get(&[number; 2])
                    .or(narrowest)
                    .cloned()
                    .flatten()
                    .filter(|to| to != "none");
                assert_eq!(
                    store.numbers().get(number).map(|digits| digits.to_string()),
                    wanted,
                    "{seed} {round} {number}"
                );
            }
            let status = store.status();
            assert_eq!(
                [status.numbers, status.ranges],
                [model.len() - ranges.len(), ranges.len()].map(|count| count as u64)
            );
            let listed = (0..1024)
                .flat_map(|shard| store.numbers().entries(shard))
                .map(|entry| entry.numbers);
            assert_eq!(
                listed.filter(|numbers| model.contains_key(numbers)).count() as u64,
                status.numbers
            );
        }
    }
}

#[test]
fn files_of_version_1_are_read() {
    let words = |all: &[u64]| Vec::from_iter(all.iter().flat_map(|word| word.to_le_bytes()));
    let sealed =
        |octets: Vec<u8>| [&octets[..], &crc_fast::crc32_iscsi(&octets).to_le_bytes()].concat();
    let (site, mut buckets, mut key) = (Site::with(""), vec![0; 1024 * 8], 99_935_550_001_u64);
    for factor in [0x9e37_79b9_7f4a_7c15_u64, 0xbf58_476d_1ce4_e5b9] {
        key = key.wrapping_mul(factor) % (1 << 50);
        key ^= key >> 25;
    }
    buckets[(key >> 40) as usize * 8] = key << 24 | 2;
    // The routing numbers d001 and 072.
    let ([one, other], identity) = ([[0x100d, 4 << 20], [0x270, 3 << 20]], 77);
    let table = [&[1, identity, 1, 1, 1, 1][..], &buckets, &[99_920_000, 99_920_099], &other, &one];
    fs::write(
        site.path("table"),
        sealed([b"sigrelay numbers".into(), words(&table.concat())].concat()),
    )
    .unwrap();
    let changes =
        [[99_910_000, 99_910_000, one[0], one[1]], [99_920_000, 99_920_099, u64::MAX, u64::MAX]];
    assert_eq!(
        [99_935_550_001, 99_920_099, 99_920_100].map(|number| site.get(number)),
        [Some("d001".into()), Some("072".into()), None]
    );
    let journal = [
        [b"sigrelay changes".into(), words(&[1, identity])].concat(),
        words(&[2]),
        words(&changes.concat()),
    ];
    fs::write(site.path("table.changes"), journal.map(sealed).concat()).unwrap();
    assert_eq!(
        [99_910_000, 99_920_000].map(|number| site.get(number)),
        [Some("d001".into()), None]
    );
}

#[test]
fn damage_anywhere_is_refused_by_name_and_a_torn_end_is_not() {
    let site = Site::new("9991,1\n99920,2,99929\n");
    let mut store = site.open().unwrap();
    assert!(site.open().err().unwrap().contains("table is in use by another gateway"));
    site.apply(&mut store, "9993,3\n").unwrap();
    let acknowledged = fs::metadata(site.path("table.changes")).unwrap().len() as usize;
    site.apply(&mut store, "9994,4\n9991,,,remove\n").unwrap();
    drop(store);
    let [table, journal] =
        ["table", "table.changes"].map(|name| fs::read(site.path(name)).unwrap());
    for (name, good) in [("table", &table), ("table.changes", &journal)] {
        let places =
            (0..good.len()).filter(|&at| at < 100 || at % 997 == 0 || at + 100 > good.len());
        let flipped = places.map(|at| [&good[..at], &[good[at] ^ 0x10], &good[at + 1..]].concat());
        let cut = [0, 10, 20, 64, table.len() - 1].map(|length| table[..length].to_vec());
        for bad in flipped.chain(cut.into_iter().filter(|_| name == "table")) {
            fs::write(site.path(name), &bad).unwrap();
            let error = site.open().err().unwrap();
            assert!(error.starts_with(&format!("{} is ", site.path(name).display())), "{error}");
            assert_eq!(fs::read(site.path(name)).unwrap(), bad);
        }
        fs::write(site.path(name), [&good[..16], &[2], &good[17..]].concat()).unwrap();
        assert!(site.open().err().unwrap().contains("is of version 2"));
        fs::write(site.path(name), good).unwrap();
    }
    let torn = (acknowledged..journal.len()).map(|length| journal[..length].to_vec());
    for bytes in torn.chain(
        [0, 12, 50].map(|kept| [&journal[..acknowledged + kept], &vec![0; 80 - kept]].concat()),
    ) {
        fs::write(site.path("table.changes"), bytes).unwrap();
        site.apply(&mut site.open().unwrap(), "9995,5\n").unwrap();
        assert_eq!(
            [9991, 9993, 9994, 9995].map(|number| site.get(number).is_some()),
            [true, true, false, true]
        );
    }
}

#[test]
fn a_table_reads_the_same_however_it_was_saved() {
    let clean =
        "number,routing_number,range_end\n99935550001,0071,\n999205551000,d002,999205551999\n";
    let utf16 =
        |text: &str, order: fn(u16) -> [u8; 2]| Vec::from_iter(text.encode_utf16().flat_map(order));
    let forms = [
        clean.into(),
        format!("\u{feff}{}\x1a", clean.replace('\n', "\r\n")).into_bytes(),
        clean.replace('\n', "\r\r\n").trim_end().into(),
        utf16(&format!("\u{feff}{}", clean.replace(',', "\t")), u16::to_le_bytes),
        utf16(&clean.replace('\n', "\r"), u16::to_be_bytes),
        format!("Ported numbers;;\n\n{}", clean.replace(',', ";").replace('\n', "\n;;\n\n")).into_bytes(),
        b"Note,Range End,NUMBER,Routing Number\ncaf\xe9,,+999 3555 0001,=\"0071\"\n\"two\nlines\",020 555 1999,00999205551000,D002\n,,'035550001,0071".to_vec(),
    ];
    let site = Site::new("");
    for form in forms {
        let status = site.compile(&form).unwrap();
        assert_eq!([status.numbers, status.ranges], [1, 1]);
        assert_eq!(
            [99_935_550_001, 999_205_551_999].map(|number| site.get(number).unwrap()),
            ["0071", "d002"]
        );
    }
    // Where there is no national prefix, a leading zero is a part of the number.
    let site = Site::with("bare_numbers = 'national'");
    assert!(
        site.compile(format!("{HEADER}9991234,1")).unwrap_err().contains("may or may not begin")
    );
    let site = Site::with("bare_numbers = 'national'\nlengths = 7");
    assert!(site.compile(format!("{HEADER}212345,1")).unwrap_err().contains("is not of a length"));
    site.compile(format!("{HEADER}0212345,1\n9991234,2\n+9991234567,3\n9997654321,4\n")).unwrap();
    assert_eq!(
        [9_990_212_345, 9_999_991_234, 9_991_234_567, 9_997_654_321]
            .map(|number| site.get(number).unwrap()),
        ["1", "2", "3", "4"]
    );
}

#[test]
fn a_doubtful_row_is_refused_at_its_line_and_the_old_table_stays() {
    let cases = [
        ("4.477E+11,1\n", ":3: \"4.477E+11\" looks like a number that a spreadsheet"),
        ("9992,1.2E+3\n", ":3: \"1.2E+3\" looks like a number that a spreadsheet"),
        ("\n\"9992\",1,,\"\n\"\n02,2\n", ":6: 9992 has routing number 1 on line 4"),
        ("99920,1,99929\n99920,none,99929\n", ":4: 99920 to 99929 has routing number 1 on line 3"),
        (
            "99920,1,99929\n99925,2,99935\n",
            ":4: the ranges 99920 to 99929 and 99925 to 99935 overlap",
        ),
        ("99920,1,999299\n", ":3: 99920 to 999299 is not a range"),
        ("35550001,1\n", ":3: \"35550001\" is not a number of country 999"),
        ("9991234567890123,1\n", ":3: \"9991234567890123\" is not a number"),
        ("99912a,1\n", ":3: \"99912a\" is not a number"),
        ("9992,1f\n", ":3: \"1f\" is not a routing number"),
        ("9992\n", ":3: this row has no routing number"),
        ("########,1\n", ":3: \"########\" is what a spreadsheet shows"),
        ("# 9993,1\n####\n#N/A,1\n", ":5: \"#N/A\" is what a spreadsheet shows"),
        ("9,99E+10,1,,set\n", ":3: \"9,99E+10,1,,set\" looks like a number"),
        ("9992,1,,\"a\n9993,1\n9994,1,,\"b\n", ":3: a quotation mark is never closed"),
        ("9992,1,,drop\n", ":3: \"drop\" is not a value of `action`"),
        ("9992,\"1\n9993,1\n", ":3: a quotation mark is never closed"),
    ];
    let site = Site::new("9991,1\n");
    let mut store = site.open().unwrap();
    for (rows, expected) in cases {
        let rows = format!("9991,7\n{rows}");
        for error in
            [site.compile(format!("{HEADER}{rows}")).err(), site.apply(&mut store, &rows).err()]
        {
            assert!(
                error.as_ref().is_some_and(|error| error.contains(expected)),
                "{expected}: {error:?}"
            );
        }
        assert_eq!((site.get(9991).unwrap(), store.status().changes), ("1".into(), 0));
    }
    assert!(
        site.compile(format!("{HEADER}9991,,,remove\n")).unwrap_err().contains("nothing to remove")
    );
    for (csv, expected) in [
        ("ticket,number,routing_number,active\n#18,9992,1", ":2: \"#18\" makes this row a comment"),
        ("number,Number End,routing_number", "did you mean \"range_end\"?"),
    ] {
        assert!(site.compile(csv).unwrap_err().contains(expected), "{csv}");
    }
    assert!(
        store
            .obey(&Order::Apply { file: site.path("") })
            .unwrap_err()
            .contains("not a regular file")
    );
    assert_eq!(fs::read_dir(site.directory.path()).unwrap().count(), 4, "no draft is left");
}

#[test]
fn a_new_table_replaces_the_changes_before_it_and_none_after() {
    let site = Site::new("9991,1\n");
    let mut store = site.open().unwrap();
    site.apply(&mut store, "9992,2\n").unwrap();
    let compiling = Compiler::new(&site.settings.file).unwrap();
    assert!(site.apply(&mut store, "9995,5\n").unwrap_err().contains("is being compiled"));
    drop(compiling);
    site.compile(format!("{HEADER}9993,3\n")).unwrap();
    assert!(store.compact().is_err(), "a fold must not undo the new table");
    site.apply(&mut store, "9994,4\n").unwrap();
    drop(store);
    assert!(site.path("table.changes.old").exists());
    assert_eq!(
        [9991, 9992, 9993, 9994].map(|number| site.get(number).is_some()),
        [false, false, true, true]
    );
}

//! The targets for what playbook stores. They put the checksums right, since a random input would
//! otherwise never get past those.

use std::collections::BTreeSet;
use std::path::Path;

use playbook_cache::{Address, Cache};
use playbook_driver::history::{History, Start};
use playbook_driver::load::{LockFile, Pins};
use playbook_driver::schedule::{EventKind, Transcript};
use playbook_driver::store::{Journal, StoredResult};
use playbook_format::context::json;
use playbook_format::diagnostic::{Diagnostics, Source, Span};
use playbook_format::mask::Mask;
use playbook_protocol::{Digest, ProbeSubject};
use playbook_system::{folders, machine};

use crate::scratch;

/// The lines of `bytes`, each with the checksum of its JSON. A line without JSON stays damaged.
fn with_checksums(bytes: &[u8]) -> String {
    let checked = |line: &str| match line.find('{').map(|start| &line[start..]) {
        Some(json) => format!("{:08x} {json}\n", crc32fast::hash(json.as_bytes())),
        None => format!("{line}\n"),
    };
    String::from_utf8_lossy(bytes).lines().map(checked).collect()
}

/// The pins of a lock file must survive being written, and give the same text each time.
pub fn lock(bytes: &[u8]) {
    let folder = scratch::folder();
    let file = |name: &str| LockFile::beside(&folder.join(name).join("p.yml"), &[]);
    scratch::write(&file("given").path, bytes);
    let Some(pins) = file("given").read(&mut Diagnostics::default()) else { return };
    let save = |name, pins: &Pins| {
        scratch::write(&file(name).path, "version: 1\n");
        file(name).change(&mut Diagnostics::default(), |old| old.clone_from(pins)).unwrap();
        std::fs::read_to_string(file(name).path).unwrap()
    };
    let text = save("first", &pins);
    let again = file("first").read(&mut Diagnostics::default()).expect(&text);
    assert!(again.plugins == pins.plugins && again.playbooks == pins.playbooks, "{text}");
    assert!(again.images == pins.images && again.packages == pins.packages, "{text}");
    assert_eq!(save("second", &again), text);
}

/// Compacting journals must never make a success reusable that was not.
pub fn journal(bytes: &[u8]) {
    let run = scratch::run();
    let open = || Journal::open(&run, "p.yml", Vec::new(), true);
    let folder = open().digests_path().unwrap().with_file_name("");
    let text = format!("playbook journal 2\n{}", with_checksums(bytes));
    for name in ["1.journal", "search.trials"] {
        scratch::write(&folder.join(name), &text);
    }
    for name in ["2.journal", "3.journal", "4.journal"] {
        scratch::write(&folder.join(name), "playbook journal 2\n");
    }
    let reusable = || {
        let mut journal = open();
        journal.trials("search");
        let history = journal.history();
        let latest = history.latest_successes().inspect(|success| drop(success.result.value()));
        let found: BTreeSet<_> = latest
            .filter(|success| history.is_latest(success) && !history.is_invalidated(success))
            .map(|success| (success.task.id.clone(), success.began, success.fingerprint().0))
            .collect();
        journal.close();
        found
    };
    let before = reusable();
    assert!(!folder.join("1.journal").exists(), "the journals were not compacted");
    assert!(reusable().is_subset(&before));
}

pub fn record(bytes: &[u8]) {
    replay(&with_checksums(bytes), &[]);
}

/// Reads frames of output, whose lengths and checksums are made to fit.
pub fn output(mut bytes: &[u8]) {
    const BEFORE_PAYLOAD: usize = 37;
    let mut frames = Vec::new();
    while let Some(length) = bytes.first().copied()
        && let Some(frame) = bytes.split_off(..BEFORE_PAYLOAD + usize::from(length) + 4)
    {
        let frame = [&[length, 0, 0, 0], &frame[4..frame.len() - 4]].concat();
        frames.extend(frame.iter().chain(&crc32fast::hash(&frame).to_le_bytes()));
    }
    frames.extend(bytes);
    replay("", &frames);
}

/// Whatever a record holds, its replay has one start and one end, and time does not run backwards.
fn replay(lines: &str, output: &[u8]) {
    let run = scratch::run();
    let folder = folders::state(&run).unwrap().join("history/other");
    let start =
        Start { id: "id".into(), process_space: machine::process_space(), ..Start::default() };
    let start = with_checksums(serde_json::json!({"start": start}).to_string().as_bytes());
    scratch::write(&folder.join("runs/id"), format!("playbook run 1\n{start}{lines}"));
    scratch::write(&folder.join("output/id/0.1"), output);
    let record = History::here(&run).unwrap().find("id").unwrap();
    let stored = record.read();
    for task in &stored.tasks {
        stored.context(task);
    }
    let _ = (stored.sources(), stored.diff());
    let events: Vec<_> = record.replay().collect();
    assert!(events.is_sorted_by_key(|event| event.time));
    for (index, event) in events.iter().enumerate() {
        assert_eq!(matches!(event.kind, EventKind::RunStart(_)), index == 0);
        assert_eq!(matches!(event.kind, EventKind::RunEnd(_)), index == events.len() - 1);
    }
}

/// Restores an entry from a cache that has the blobs of tests/stored.
pub fn cache_entry(bytes: &[u8]) {
    let Some(start) = bytes.iter().position(|byte| *byte == b'{') else { return };
    let json = &bytes[start..];
    let key = json.get(8..72).and_then(|key| Digest::parse(str::from_utf8(key).ok()?));
    let Some(key) = key else { return };
    let folder = scratch::folder();
    let header = format!("playbook cache entry 1 {}\n", Digest::of(json));
    let path = folder.join(format!("v1/entries/{:02x}/{key}", key.0[0]));
    scratch::write(&path, [header.as_bytes(), json].concat());
    let blobs = Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/stored/1.cache/v1/blobs");
    std::os::unix::fs::symlink(blobs, folder.join("v1/blobs")).unwrap();
    let run = playbook_system::run_context::RunContext::new([]);
    let cache = Cache::new(Address::Folder(folder.into()), &run);
    tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(async {
        let Ok(Some(entry)) = cache.entry(key).await else { return };
        let _ = serde_json::from_value::<StoredResult>(entry.result.clone()).map(|it| it.value());
        let files = entry.generated.iter().chain(&entry.artifacts).filter_map(|it| it.contents());
        let files = files.enumerate().map(|(index, file)| (folder.join(index.to_string()), file));
        if let Ok(log) = cache.download(&entry, files.collect(), &|_, _| {}).await {
            Transcript::decode(&log, &Mask::default(), &span());
        }
    });
}

/// Reads a cached log, lines of metrics, and the names in a shape. A metric must be the same once
/// the history has stored it as JSON, and once a journal has stored it as a result.
pub fn metrics(bytes: &[u8]) {
    const METRICS: u8 = 3;
    Transcript::decode(bytes, &Mask::default(), &span());
    let length = u32::try_from(bytes.len()).unwrap().to_le_bytes();
    let frame = [&[METRICS], &length[..], bytes].concat();
    for values in Transcript::decode(&frame, &Mask::default(), &span()).metrics {
        let text = json::to_string(&values).unwrap();
        assert_eq!(json::to_string(&json::parse(&text).unwrap()).unwrap(), text);
        let stored = StoredResult::of(&values, &span()).value();
        assert_eq!(format!("{stored:?}"), format!("{:?}", Some(values)));
    }
    for subject in String::from_utf8_lossy(bytes).lines().filter_map(ProbeSubject::parse) {
        assert!(ProbeSubject::parse(&subject.to_string()).is_some(), "{subject}");
    }
}

fn span() -> Span {
    Span::new(&Source::named("stored", ""), 1, 0, 0)
}

//! How the writer groups commits, and reports their failures.

use std::sync::mpsc::{self, Receiver, Sender};

use lockward_core::{Change, Input, Write, WriteId};
use lockward_store::{Error, Memory, Store, Visitor, Writer};

/// A store that reports the size of each commit, and waits to be told whether it succeeds.
struct ScriptedStore {
    sizes: Sender<usize>,
    outcomes: Receiver<bool>,
}

impl Store for ScriptedStore {
    fn scan(&mut self, _: &mut Visitor<'_>) -> Result<(), Error> {
        Ok(())
    }

    fn commit(&mut self, changes: &[Change]) -> Result<(), Error> {
        _ = self.sizes.send(changes.len());
        match self.outcomes.recv() {
            Ok(true) => Ok(()),
            _ => Err(Error::failed("write to", "the script", "disk full")),
        }
    }
}

#[test]
fn writes_that_arrive_during_a_commit_share_the_next_commit_and_its_outcome() {
    let (sizes, committing) = mpsc::channel();
    let (outcome, outcomes) = mpsc::channel();
    let (sender, reports) = mpsc::channel();
    let writer =
        Writer::spawn(ScriptedStore { sizes, outcomes }, move |r| _ = sender.send(r)).unwrap();
    let submit = |number| {
        writer.submit(Write::new(WriteId::new(number), vec![Change::Delete { key: "k".into() }]));
    };

    submit(1);
    assert_eq!(committing.recv(), Ok(1));
    for number in 2..=50 {
        submit(number);
    }
    assert!(reports.try_recv().is_err(), "reported before the commit ended");
    outcome.send(true).unwrap();
    assert!(matches!(reports.recv(), Ok(Input::Stored(id)) if id == WriteId::new(1)));

    assert_eq!(committing.recv(), Ok(49));
    outcome.send(false).unwrap();
    assert!(matches!(reports.recv(), Ok(Input::StoreFailed(id)) if id == WriteId::new(50)));

    submit(51);
    outcome.send(true).unwrap();
    assert!(matches!(reports.recv(), Ok(Input::Stored(id)) if id == WriteId::new(51)));
}

/// A store that fails any commit with the key "bad". Each commit first waits for a signal.
struct ObstructedStore(Receiver<()>);

impl Store for ObstructedStore {
    fn scan(&mut self, _: &mut Visitor<'_>) -> Result<(), Error> {
        Ok(())
    }

    fn commit(&mut self, changes: &[Change]) -> Result<(), Error> {
        _ = self.0.recv();
        if changes.contains(&Change::Delete { key: "bad".into() }) {
            return Err(Error::obstructed("a file", std::io::ErrorKind::IsADirectory.into()));
        }
        Ok(())
    }
}

#[test]
fn a_record_that_is_obstructed_fails_no_other_write() {
    let (resume, wait) = mpsc::channel();
    let (sender, reports) = mpsc::channel();
    let writer =
        Writer::spawn(ObstructedStore(wait), move |report| _ = sender.send(report)).unwrap();
    for number in 1..=20 {
        let key = if number == 13 { "bad" } else { "good" }.into();
        writer.submit(Write::new(WriteId::new(number), vec![Change::Delete { key }]));
    }
    drop(resume);
    drop(writer);
    let reports: Vec<_> = reports.iter().map(|report| format!("{report:?}")).collect();
    let failed = reports.iter().position(|report| report.contains("Failed")).unwrap();
    assert_eq!(reports[failed - 1..=failed], ["Stored(WriteId(12))", "StoreFailed(WriteId(13))"]);
    assert!(reports[failed + 1..].iter().all(|report| report.starts_with("Stored")));
    assert_eq!(reports.last().unwrap(), "Stored(WriteId(20))");
}

/// A store that reports a rollback the first time that it is verified.
struct RolledBackStore {
    memory: Memory,
    has_lost_commits: bool,
}

impl Store for RolledBackStore {
    fn scan(&mut self, visitor: &mut Visitor<'_>) -> Result<(), Error> {
        self.memory.scan(visitor)
    }

    fn commit(&mut self, changes: &[Change]) -> Result<(), Error> {
        self.memory.commit(changes)
    }

    fn verify(&mut self) -> Result<(), Error> {
        if std::mem::take(&mut self.has_lost_commits) {
            Err(Error::rolled_back("it", "forgot"))
        } else {
            Ok(())
        }
    }
}

#[test]
fn an_idle_writer_reports_a_rollback_and_a_rewrite_replaces_only_what_came_before() {
    let mut memory = Memory::default();
    let (sender, reports) = mpsc::channel();
    let store = RolledBackStore { memory: memory.clone(), has_lost_commits: true };
    let writer = Writer::spawn(store, move |report| _ = sender.send(report)).unwrap();
    assert!(matches!(reports.recv(), Ok(Input::StoreRolledBack)));

    let put = |key: &'static str| vec![Change::Put { key: key.into(), value: "".into() }];
    writer.submit(Write::new(WriteId::new(1), put("before")));
    writer.submit(Write::replacing_all(WriteId::new(2), put("rewritten")));
    writer.submit(Write::new(WriteId::new(3), put("after")));
    drop(writer);
    let mut keys = Vec::new();
    let mut keep = |key: &[u8], _: &[u8]| {
        keys.push(key.to_vec());
        Ok(())
    };
    memory.scan(&mut keep).unwrap();
    assert_eq!(keys, [&b"after"[..], b"rewritten"]);
}

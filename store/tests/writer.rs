//! How the writer groups commits, and reports their failures.

use std::sync::mpsc::{self, Receiver, Sender};

use lockward_core::{Change, Input, Write, WriteId};
use lockward_store::{Error, Memory, Store, Visitor, Writer};

/// Says how large each commit is, and waits to be told whether it succeeds.
struct Scripted {
    sizes: Sender<usize>,
    verdicts: Receiver<bool>,
}

impl Store for Scripted {
    fn scan(&mut self, _: &mut Visitor<'_>) -> Result<(), Error> {
        Ok(())
    }

    fn commit(&mut self, changes: &[Change]) -> Result<(), Error> {
        _ = self.sizes.send(changes.len());
        match self.verdicts.recv() {
            Ok(true) => Ok(()),
            _ => Err(Error::failed("write to", "the script", "disk full")),
        }
    }
}

#[test]
fn writes_that_arrive_during_a_commit_share_the_next_and_its_fate() {
    let ((sizes, committing), (verdict, verdicts)) = (mpsc::channel(), mpsc::channel());
    let (sender, reports) = mpsc::channel();
    let writer = Writer::spawn(Scripted { sizes, verdicts }, move |r| _ = sender.send(r)).unwrap();
    let submit = |number| {
        writer.submit(Write::new(WriteId::new(number), vec![Change::Delete { key: "k".into() }]));
    };

    submit(1);
    assert_eq!(committing.recv(), Ok(1));
    (2..=50).for_each(submit);
    assert!(reports.try_recv().is_err(), "reported before the commit ended");
    verdict.send(true).unwrap();
    assert!(matches!(reports.recv(), Ok(Input::Stored(id)) if id == WriteId::new(1)));

    assert_eq!(committing.recv(), Ok(49));
    verdict.send(false).unwrap();
    assert!(matches!(reports.recv(), Ok(Input::StoreFailed(id)) if id == WriteId::new(50)));

    submit(51);
    verdict.send(true).unwrap();
    assert!(matches!(reports.recv(), Ok(Input::Stored(id)) if id == WriteId::new(51)));
}

/// Refuses the key "bad", after it has been told to go on.
struct Picky(Receiver<()>);

impl Store for Picky {
    fn scan(&mut self, _: &mut Visitor<'_>) -> Result<(), Error> {
        Ok(())
    }

    fn commit(&mut self, changes: &[Change]) -> Result<(), Error> {
        _ = self.0.recv();
        match changes.contains(&Change::Delete { key: "bad".into() }) {
            true => Err(Error::obstructed("a file", std::io::ErrorKind::IsADirectory.into())),
            false => Ok(()),
        }
    }
}

#[test]
fn a_record_that_is_obstructed_fails_no_other_write() {
    let ((go_on, wait), (sender, reports)) = (mpsc::channel(), mpsc::channel());
    let writer = Writer::spawn(Picky(wait), move |report| _ = sender.send(report)).unwrap();
    for number in 1..=20 {
        let key = if number == 13 { "bad" } else { "good" }.into();
        writer.submit(Write::new(WriteId::new(number), vec![Change::Delete { key }]));
    }
    drop((go_on, writer));
    let reports: Vec<_> = reports.iter().map(|report| format!("{report:?}")).collect();
    let failed = reports.iter().position(|report| report.contains("Failed")).unwrap();
    assert_eq!(reports[failed - 1..=failed], ["Stored(WriteId(12))", "StoreFailed(WriteId(13))"]);
    assert!(reports[failed + 1..].iter().all(|report| report.starts_with("Stored")));
    assert_eq!(reports.last().unwrap(), "Stored(WriteId(20))");
}

/// Has lost its commits when it is first verified.
struct Forgetful(Memory, bool);

impl Store for Forgetful {
    fn scan(&mut self, visitor: &mut Visitor<'_>) -> Result<(), Error> {
        self.0.scan(visitor)
    }

    fn commit(&mut self, changes: &[Change]) -> Result<(), Error> {
        self.0.commit(changes)
    }

    fn verify(&mut self) -> Result<(), Error> {
        if std::mem::take(&mut self.1) { Err(Error::rolled_back("it", "forgot")) } else { Ok(()) }
    }
}

#[test]
fn an_idle_writer_reports_a_rollback_and_a_rewrite_replaces_only_what_came_before() {
    let (mut memory, (sender, reports)) = (Memory::default(), mpsc::channel());
    let store = Forgetful(memory.clone(), true);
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

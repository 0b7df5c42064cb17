//! How the writer groups commits, and reports their failures.

use std::sync::mpsc::{self, Receiver, Sender};

use lockward_core::{Change, Input, Write, WriteId};
use lockward_store::{Error, Store, Visitor, Writer};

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

//! The embedder's own owners, under a mirror.

use lockward_core::local::{self, Owner};

use super::*;

const FILE: &[u8] = b"file";

fn owner(m: &mut Mirrored) -> Owner {
    m.local(|local| local.add_client().owner("local"))
}

fn callback<T: Send + 'static>() -> (impl FnOnce(T) + Send + 'static, Receiver<T>) {
    let (done, result) = mpsc::channel();
    (move |value| done.send(value).unwrap(), result)
}

#[test]
fn the_calls_that_cannot_wait_refuse_what_only_the_mirror_can_decide() {
    let (mut m, []) = mirrored();
    let owner = owner(&mut m);
    let locked = m.local(|local| local.lock(&owner, FILE, Range::ALL, Mode::Shared));
    let tested = m.local(|local| local.test(&owner, FILE, Range::ALL, Mode::Shared));
    assert_eq!((locked, tested), (Err(Refusal::NotMirrored), Err(Refusal::NotMirrored)));
}

#[test]
fn a_local_owner_conflicts_with_a_foreign_lock_and_waits_for_it() {
    let (mut m, []) = mirrored();
    let owner = owner(&mut m);
    m.foreign = shared(2, 1);
    let (done, tested) = callback();
    m.local(|local| local.test_then(&owner, FILE, Range::ALL, Mode::Exclusive, done));
    let (done, denied) = callback();
    m.local(|local| local.lock_then(&owner, FILE, Range::ALL, Mode::Exclusive, done));
    let (done, granted) = callback();
    m.local(|local| local.lock_then(&owner, FILE, Range::new(0, 4), Mode::Shared, done));
    let (done, waited) = callback();
    m.local(|local| local.wait(&owner, FILE, Range::new(2, 0), Mode::Exclusive, done));
    m.run_for(secs(1));
    let holder = tested.try_recv().unwrap().unwrap().unwrap().holder;
    assert!(matches!(holder, local::Holder::Foreign { process: Some(FOREIGN_PROCESS), .. }));
    assert_eq!([denied.try_recv(), granted.try_recv()], [Ok(Err(Refusal::Conflict)), Ok(Ok(()))]);
    assert_eq!((waited.try_recv().ok(), &*m.real_locks()), (None, "rrrr----"));

    m.foreign = None;
    m.run_for(secs(1));
    assert_eq!((waited.try_recv(), &*m.real_locks()), (Ok(Ok(())), "rrwwwwww"));
}

#[test]
fn a_failure_ends_a_local_wait() {
    let (mut m, []) = mirrored();
    let owner = owner(&mut m);
    m.failure = Some((FailureKind::NoSuchFile, |_| true));
    let (done, waited) = callback();
    m.local(|local| local.wait(&owner, FILE, Range::ALL, Mode::Shared, done));
    m.run_for(secs(1));
    assert_eq!(waited.try_recv(), Ok(Err(Refusal::MirrorFailed(FailureKind::NoSuchFile))));
    assert_eq!((m.stats().waiters, m.admin(|admin| admin.status().mirror.unwrap().files)), (0, 0));
}

#[test]
fn every_kind_of_release_cancels_a_request_that_waits_for_the_mirror() {
    let ways: [fn(&mut local::Local<'_>, &Owner); 5] = [
        |local, owner| local.unlock(owner, FILE, Range::new(3, 1)).unwrap(),
        |local, owner| local.cancel(owner, FILE, Range::ALL, Mode::Shared).unwrap(),
        |local, owner| _ = local.free_owner(owner),
        |local, owner| _ = local.remove_client(owner.client()),
        |local, _| _ = local.free_file(FILE),
    ];
    for free in ways {
        let (mut m, []) = mirrored();
        let owner = owner(&mut m);
        let (done, locked) = callback();
        m.local(|local| local.lock_then(&owner, FILE, Range::ALL, Mode::Shared, done));
        m.local(|local| free(local, &owner));
        m.work();
        assert_eq!((locked.try_recv(), &*m.real_locks()), (Ok(Err(Refusal::Cancelled)), "closed"));
    }
}

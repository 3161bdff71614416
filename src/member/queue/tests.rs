use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::mpsc::{Sender, channel};

use super::*;
use crate::member::contract::{Place, contract};
use crate::member::{Directory, Error};
use crate::system::clock::SystemClock;

const SHORT: Duration = Duration::from_millis(20);

fn dispatcher(deadline: Duration) -> Arc<Dispatcher> {
    Dispatcher::new(Arc::new(SystemClock::default()), deadline)
}

fn queue(dispatcher: Arc<Dispatcher>) -> Queue {
    Queue::new(Arc::new(Directory::new("unused".as_ref())), dispatcher)
}

/// A call that runs until the sender is dropped.
fn hang(queue: &Queue, class: Class) -> (Ticket<()>, Sender<()>) {
    let (wake, woken) = channel();
    let call = move |_: &dyn Member| {
        woken.recv().ok();
        Ok(())
    };
    (queue.submit(class, call), wake)
}

struct BehindAQueue(tempfile::TempDir);

impl Place for BehindAQueue {
    fn vacant() -> Self {
        Self(Place::vacant())
    }

    fn connect(&self) -> Arc<dyn Member> {
        Arc::new(
            Queue::new(self.0.connect(), dispatcher(Duration::from_hours(1))).with(Class::Bulk),
        )
    }

    fn wipe(&self) {
        self.0.wipe();
    }

    fn plant(&self, path: &str, bytes: &[u8]) {
        self.0.plant(path, bytes);
    }
}

contract!(BehindAQueue);

#[test]
fn nothing_reaches_a_member_until_its_stuck_calls_have_returned() {
    let (queue, reached) = (queue(dispatcher(SHORT)), Arc::new(AtomicUsize::new(0)));
    let count = || {
        let reached = reached.clone();
        queue.submit(Class::Journal, move |_| Ok(reached.fetch_add(1, SeqCst)))
    };
    let stuck: Vec<_> = (0..Class::Journal.places(queue.member().address()))
        .map(|_| hang(&queue, Class::Journal))
        .collect();
    assert_eq!(count().wait(), Err(Error::Overdue(SHORT)));
    for (ticket, _wake) in stuck {
        assert_eq!(ticket.wait(), Err(Error::Overdue(SHORT)));
        assert_eq!(count().poll(), Some(Err(Error::Overdue(SHORT))));
    }
    assert_eq!(reached.load(SeqCst), 0);
    while count().wait().is_err() {}
}

#[test]
fn a_class_that_is_full_holds_up_no_other() {
    let queue = queue(dispatcher(Duration::from_hours(1)));
    let busy: Vec<_> = (0..2 * Class::Bulk.places(queue.member().address()))
        .map(|_| hang(&queue, Class::Bulk))
        .collect();
    assert_eq!(queue.submit(Class::Foreground, |_| Ok(7)).wait(), Ok(7));
    let tickets: Vec<_> = busy.into_iter().map(|(ticket, _wake)| ticket).collect();
    assert!(tickets.into_iter().all(|ticket| ticket.wait().is_ok()));
}

#[test]
fn a_member_that_the_volume_needs_is_waited_for() {
    let (dispatcher, needed) = (dispatcher(SHORT), Arc::new(AtomicBool::new(true)));
    let need = needed.clone();
    dispatcher.ask_before_giving_up(move || need.load(SeqCst));
    let queue = queue(dispatcher);
    let (ticket, _wake) = hang(&queue, Class::Bulk);
    std::thread::sleep(2 * SHORT);
    queue.enforce_deadline();
    assert_eq!((queue.overdue(), ticket.poll()), (Some(SHORT), None));
    needed.store(false, SeqCst);
    assert_eq!(ticket.wait(), Err(Error::Overdue(SHORT)));
}

#[test]
fn each_step_of_a_long_call_has_the_whole_deadline() {
    let clock = Arc::new(crate::system::SimulatedClock::default());
    let queue = queue(Dispatcher::new(clock.clone(), DEADLINE));
    let ((stepped, step), (go_on, resume)) = (channel(), channel::<()>());
    let _listing = queue.submit(Class::Background, move |_| {
        for () in resume {
            crate::member::progress::note();
            stepped.send(()).unwrap();
        }
        Ok(())
    });
    for _ in 0..3 {
        clock.advance(DEADLINE / 2);
        assert_eq!(queue.overdue(), None);
        go_on.send(()).unwrap();
        step.recv().unwrap();
    }
    clock.advance(DEADLINE);
    assert_eq!(queue.overdue(), Some(DEADLINE));
}

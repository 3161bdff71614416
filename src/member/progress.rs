//! Lets a call that has many steps, such as a long listing, start its deadline anew with each.

use std::cell::RefCell;

thread_local! {
    static LISTENER: RefCell<Option<Box<dyn Fn()>>> = const { RefCell::new(None) };
}

/// Says that the call on this thread has made a step.
pub fn note() {
    LISTENER.with_borrow(|listener| listener.iter().for_each(|listener| listener()));
}

pub fn listen(listener: impl Fn() + 'static, call: impl FnOnce()) {
    let outer = LISTENER.replace(Some(Box::new(listener)));
    call();
    LISTENER.set(outer);
}

//! The line between a calibration and whatever drives it.
//!
//! A calibration is a future that is suspended whenever it needs the drive or the clock. So the
//! same steps run on a device of their own and among a mount's requests. Nothing is concurrent.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, Waker};

use super::probe::{Burst, Overheard, Timings};
use crate::units::Time;

#[derive(Debug)]
pub enum Need {
    Reads(Burst),
    Until(Time),
    /// More of a mount's own commands.
    Traffic,
}

#[derive(Default)]
pub struct Line {
    pub now: Time,
    pub need: Option<Need>,
    pub answer: Option<Timings>,
    pub overheard: VecDeque<Overheard>,
}

/// State that a future and its driver both reach. It is locked only so that they can move to
/// another thread together.
#[derive(Default)]
pub struct Shared<T>(Arc<Mutex<T>>);

impl<T> Clone for Shared<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T> Shared<T> {
    pub fn get(&self) -> MutexGuard<'_, T> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Returns to the driver once.
pub async fn suspend() {
    let mut is_resumed = false;
    let once = |_: &mut Context| match std::mem::replace(&mut is_resumed, true) {
        true => Poll::Ready(()),
        false => Poll::Pending,
    };
    std::future::poll_fn(once).await;
}

/// Runs `future` until it is next suspended. Returns its result, if it ended instead.
pub fn resume<F: Future + ?Sized>(future: std::pin::Pin<&mut F>) -> Option<F::Output> {
    match future.poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(result) => Some(result),
        Poll::Pending => None,
    }
}

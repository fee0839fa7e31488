//! Buffers that return to whoever fills them when they are dropped, so that each grows only once.

use crossbeam_channel::{Receiver, Sender, unbounded};
use std::ops::{Deref, DerefMut};

pub struct Pool<T> {
    way_back: Sender<Box<T>>,
    returned: Receiver<Box<T>>,
    /// The latest last: it is the likeliest to be in a cache still.
    idle: Vec<Box<T>>,
    made: usize,
}

impl<T> Default for Pool<T> {
    fn default() -> Self {
        let (way_back, returned) = unbounded();
        Self { way_back, returned, idle: Vec::new(), made: 0 }
    }
}

impl<T: Default> Pool<T> {
    /// A buffer as its last user left it, or a new one if all are in use.
    pub fn take(&mut self) -> Pooled<T> {
        self.idle.extend(self.returned.try_iter());
        let buffer = self.idle.pop().unwrap_or_else(|| {
            self.made += 1;
            Box::default()
        });
        Pooled { buffer: Some(buffer), way_back: self.way_back.clone() }
    }

    pub fn in_use(&self) -> usize {
        self.made - self.idle.len() - self.returned.len()
    }
}

pub struct Pooled<T> {
    /// None only while it is dropped.
    buffer: Option<Box<T>>,
    way_back: Sender<Box<T>>,
}

impl<T> Deref for Pooled<T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.buffer.as_ref().expect("a buffer is held until it is dropped")
    }
}

impl<T> DerefMut for Pooled<T> {
    fn deref_mut(&mut self) -> &mut T {
        self.buffer.as_mut().expect("a buffer is held until it is dropped")
    }
}

impl<T> Drop for Pooled<T> {
    fn drop(&mut self) {
        if let Some(buffer) = self.buffer.take() {
            // A pool that has gone has no use for it.
            let _ = self.way_back.send(buffer);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_buffer_dropped_last_is_the_next_one_taken() {
        let mut pool = Pool::<Vec<u8>>::default();
        let mut first = pool.take();
        first.push(7);
        let second = pool.take();
        assert_eq!((pool.in_use(), second.len()), (2, 0));
        drop(second);
        assert_eq!(pool.in_use(), 1);
        drop(first);
        let next = pool.take();
        assert_eq!((pool.in_use(), &next[..]), (1, &[7][..]));
    }
}

//! Stream ports that pass whole buffers through a bounded lock-free queue.
//!
//! FutureSDR's own buffers hold plain samples; ours move owned chunks and frames without a copy.
//! Neither end ever blocks: each wakes the other's block when there is something new to do.

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender, bounded};
use futuresdr::runtime::buffer::{PortCore, PortEndpoint};
use futuresdr::runtime::dev::prelude::*;
use futuresdr::runtime::{BlockId, BlockMessage, Error, PortId};
use std::any::Any;
use std::time::Duration;

/// Deep enough that a block finds several items each time that it wakes.
pub const QUEUE_DEPTH: usize = 4;

/// Waking a thread is dear, so a writer that has filled its queue sleeps until it is nearly empty.
fn wants_refill<T>(queue: &Receiver<T>) -> bool {
    queue.len() <= 1
}

/// A block's port that sends values of type `T`.
pub struct Output<T> {
    core: PortCore,
    queue: Option<Sender<T>>,
    /// None where the queue ends in a [`Tap`].
    reader: Option<PortEndpoint>,
}

impl<T> Default for Output<T> {
    fn default() -> Self {
        Self { core: PortCore::new_disconnected(), queue: None, reader: None }
    }
}

impl<T> Output<T> {
    /// Whether a value can be sent. The block is woken when that changes.
    pub fn has_room(&self) -> bool {
        self.queue.as_ref().is_some_and(|queue| !queue.is_full())
    }

    /// Queues `item`, after [`Self::has_room`]. It is dropped if the reader has gone.
    pub fn send(&self, item: T) {
        if self.queue.as_ref().is_some_and(|queue| queue.try_send(item).is_ok())
            && let Some(reader) = &self.reader
        {
            reader.inbox().notify();
        }
    }

    /// Connects this port to a thread outside the flowgraph, once its block has been added.
    pub(crate) fn tap(&mut self) -> Tap<T> {
        let (sender, queue) = bounded(QUEUE_DEPTH);
        self.queue = Some(sender);
        Tap { queue, writer: self.core.notifier() }
    }

    /// For this port's block, once it has been added to a flowgraph.
    pub(crate) fn waker(&self) -> Waker {
        Waker(self.core.notifier())
    }
}

impl<T: Send + 'static> BufferWriter for Output<T> {
    type Reader = Input<T>;

    fn init(&mut self, block_id: BlockId, port_id: PortId, inbox: BlockInbox) {
        self.core.init(block_id, port_id, inbox);
    }

    fn validate(&self) -> Result<(), Error> {
        self.queue.as_ref().map(drop).ok_or_else(|| self.core.not_connected_error())
    }

    fn connect(&mut self, reader: &mut Input<T>) {
        let (sender, receiver) = bounded(QUEUE_DEPTH);
        self.queue = Some(sender);
        self.reader = Some(PortEndpoint::new(reader.core.inbox(), reader.core.port_id()));
        reader.link = Some((receiver, PortEndpoint::new(self.core.inbox(), self.core.port_id())));
    }

    /// The end is told by closing the queue. FutureSDR's own message for it is dropped by a block
    /// that has not been initialised yet, which would hang a very short stream.
    async fn notify_finished(&mut self) {
        self.queue = None;
        self.reader.iter().for_each(|reader| reader.inbox().notify());
    }

    fn block_id(&self) -> BlockId {
        self.core.block_id()
    }

    fn port_id(&self) -> PortId {
        self.core.port_id()
    }
}

/// A block's port that receives values of type `T`.
pub struct Input<T> {
    core: PortCore,
    link: Option<(Receiver<T>, PortEndpoint)>,
    writer_finished: bool,
}

impl<T> Default for Input<T> {
    fn default() -> Self {
        Self { core: PortCore::new_disconnected(), link: None, writer_finished: false }
    }
}

impl<T> Input<T> {
    /// The next value, if one has come. The block is woken when one does.
    pub fn receive(&mut self) -> Option<T> {
        let (queue, writer) = self.link.as_ref()?;
        let item =
            queue.try_recv().inspect_err(|cause| self.writer_finished |= cause.is_disconnected()).ok()?;
        if wants_refill(queue) {
            writer.inbox().notify();
        }
        Some(item)
    }
}

#[async_trait]
impl<T: Send + 'static> BufferReader for Input<T> {
    fn as_any_mut(&mut self) -> &mut dyn Any {
        self
    }

    fn init(&mut self, block_id: BlockId, port_id: PortId, inbox: BlockInbox) {
        self.core.init(block_id, port_id, inbox);
    }

    fn validate(&self) -> Result<(), Error> {
        self.link.as_ref().map(drop).ok_or_else(|| self.core.not_connected_error())
    }

    async fn notify_finished(&mut self) {
        if let Some((_, writer)) = &self.link {
            // An error means that the writer has finished already.
            let _ = writer.inbox().send(BlockMessage::StreamOutputDone { output_id: writer.port_id() }).await;
        }
    }

    fn finish(&mut self) {
        self.writer_finished = true;
    }

    fn finished(&self) -> bool {
        self.writer_finished && self.link.as_ref().is_none_or(|(queue, _)| queue.is_empty())
    }

    fn block_id(&self) -> BlockId {
        self.core.block_id()
    }

    fn port_id(&self) -> PortId {
        self.core.port_id()
    }
}

/// The far end of a queue that leaves the flowgraph.
pub struct Tap<T> {
    queue: Receiver<T>,
    writer: BlockNotifier,
}

impl<T> Tap<T> {
    pub fn receive(&self, patience: Duration) -> Result<T, RecvTimeoutError> {
        self.queue.recv_timeout(patience).inspect(|_| self.writer.notify())
    }
}

/// Wakes a block from outside the flowgraph.
pub struct Waker(BlockNotifier);

impl Waker {
    pub fn wake(&self) {
        self.0.notify();
    }
}

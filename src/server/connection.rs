//! One connection: read what is there, run every complete request, write once.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::{Buf, BytesMut};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite};

use super::write_round;
use crate::clients::{Cause, Client};
use crate::command::{Batches, CommandError, Dispatcher, Halt, LARGE_REPLY, Session, State};
use crate::memory::{self, MemoryGrant};
use crate::node::{Node, Phase};
use crate::resp::{Chunk, Limits, Output, Parser};

/// Room for a read. A buffer that a read fills gets four times as much for the next.
const READ_BYTES: usize = 8 * 1024;
const MAX_READ_BYTES: usize = 256 * 1024;
/// About what a connection takes with no buffer: its task, its session and its entry in the list.
const OWN_BYTES: usize = 2048;
/// A busy connection lets the others of its thread run this often.
const TIME_SLICE: Duration = Duration::from_micros(500);
/// Before `AUTH`, a client that does not read may leave only this much unsent, or unparsed.
const UNAUTHENTICATED_BUFFER: usize = 256 * 1024;

/// A full server closes a client that keeps memory and has read nothing for this many seconds.
const STALLED_REVIEWS: u8 = 2;

pub trait Socket: AsyncRead + AsyncWrite + Unpin + Send + 'static {}

impl<S: AsyncRead + AsyncWrite + Unpin + Send + 'static> Socket for S {}

enum Next {
    Run,
    Yield,
    Close,
}

pub struct Connection<S> {
    socket: S,
    node: Arc<Node>,
    session: Session,
    parser: Parser,
    input: BytesMut,
    read_bytes: usize,
    /// The whole allocation of `input`, of which it tells only the rest.
    input_capacity: usize,
    out: Output,
    /// `input` may hold a complete request.
    has_requests: bool,
    /// Ends with the `CLIENT PAUSE` that holds the first of them.
    pause: Option<Pin<Box<dyn Future<Output = ()> + Send>>>,
    /// The client has stopped sending, or receiving. What it sent still runs.
    input_ended: bool,
    output_ended: bool,
    has_sent: bool,
    /// Reviews in a row that found no byte sent.
    stalled: u8,
    /// What its streams kept at the last one.
    kept: usize,
    /// Time spent on commands since the thread last did something else.
    busy: Duration,
}

impl<S: Socket> Connection<S> {
    pub fn new(socket: S, node: Arc<Node>, client: Arc<Client>) -> Self {
        Self {
            socket,
            session: Session::new(&node, client),
            node,
            parser: Parser::default(),
            input: BytesMut::new(),
            read_bytes: READ_BYTES,
            input_capacity: 0,
            out: Output::default(),
            has_requests: false,
            pause: None,
            input_ended: false,
            output_ended: false,
            has_sent: false,
            stalled: 0,
            kept: 0,
            busy: Duration::ZERO,
        }
    }

    /// What it allocates is work until it has been charged to the client or committed as data.
    pub async fn serve(&mut self) {
        let mut serving = pin!(self.serve_unmetered());
        poll_fn(|cx| memory::metered(|| serving.as_mut().poll(cx))).await;
    }

    fn update_charge(&mut self) {
        self.session.connection_bytes = OWN_BYTES + self.input_capacity + self.parser.capacity();
        self.session.update_charge(&self.node, &self.out);
    }

    async fn serve_unmetered(&mut self) {
        loop {
            match poll_fn(|cx| self.poll_io(cx)).await {
                Next::Close => break,
                Next::Run => {
                    self.session.client.is_running.store(true, Relaxed);
                    self.run_requests().await;
                    self.update_charge();
                    self.confirm_writes().await;
                    self.session.client.is_running.store(false, Relaxed);
                    // Only after the log has the writes, since the others may read them.
                    write_round::let_others_run(self.session.client.id).await;
                }
                Next::Yield => {
                    self.busy = Duration::ZERO;
                    tokio::task::yield_now().await;
                }
            }
        }
        if self.session.state == State::Syncing && !self.session.client.is_killed() {
            let request = *self.session.sync_request.take().unwrap_or_default();
            self.session.release(&self.node);
            let (replication, client) =
                (self.node.replication.clone(), self.session.client.clone());
            Box::pin(replication.serve(&mut self.socket, client, request)).await;
        }
        // TLS has a farewell to send, which is not worth waiting for.
        poll_fn(|cx| Poll::Ready(_ = Pin::new(&mut self.socket).poll_shutdown(cx))).await;
    }

    async fn run_requests(&mut self) {
        let Self { node, session, parser, input, out, .. } = self;
        session.timer.restart();
        let started = session.timer.clock;
        session.timer.turn_ends = started + TIME_SLICE;
        session.pending.waits_for_replicas = false;
        session.pending.lets_mail_pass = false;
        session.refresh_config(node);
        out.prepare();
        // An invalidation that was due before these requests came goes out before their replies.
        if session.client.has_mail() && out.has_room() {
            session.client.collect_mail(out);
        }
        let mut batches = Batches::new();
        let mut dispatcher = Dispatcher::new(node, session, out);
        while batches.used < input.len() && dispatcher.may_go_on() {
            let halt = batches.run(&mut dispatcher, parser, input);
            dispatcher.session.timer.lap(node);
            match halt {
                Halt::Done => {}
                Halt::Incomplete => {
                    self.has_requests = false;
                    break;
                }
                // The replies so far go out first, since the wait may be long.
                Halt::Blocked if batches.used > 0 => break,
                Halt::Blocked => {
                    let Ok(Some(length)) = parser.parse(input, Limits::TRUSTED) else { break };
                    dispatcher.session.update_charge(node, dispatcher.out);
                    let args = parser.args(input);
                    let has_run = Box::pin(dispatcher.wait_and_run((&args).into())).await;
                    dispatcher.session.timer.lap(node);
                    if !has_run {
                        let keyspace = node.keyspace.clone();
                        self.pause = Some(Box::pin(async move { keyspace.pause.wait().await }));
                        break;
                    }
                    batches.used = length;
                }
            }
        }
        input.advance(batches.used);
        self.has_requests &= !input.is_empty();
        self.busy += session.timer.clock - started;
        parser.trim();
        session.publish(out.protocol, input.len());
        if self.pause.is_some() {
            session.client.status.lock().awaits = Cause::Pause;
        }
    }

    /// Holds back the replies to writes until the writes are as safe as promised.
    async fn confirm_writes(&mut self) {
        let Some(unconfirmed) = self.session.pending.unconfirmed.take() else { return };
        let (journal, log) = (&self.node.keyspace.journal, &self.node.persistence.log);
        journal.wake_readers();
        if log.is_on()
            && let Err(why) =
                Box::pin(log.commit(self.session.config.appendfsync == "always")).await
        {
            self.out.rewind(unconfirmed.from);
            for _ in 0..unconfirmed.replies {
                self.session.fail(
                    &self.node,
                    CommandError::Log(why.as_str().into()),
                    &mut self.out,
                );
            }
        }
        if self.node.is_stopping() {
            let mut phase = self.node.phase.subscribe();
            let decided = Box::pin(phase.wait_for(|&phase| phase != Phase::Stopping)).await;
            if decided.is_ok_and(|phase| *phase == Phase::Stopped) {
                self.out.rewind(unconfirmed.from);
                self.session.client.kill();
            }
        }
    }

    fn poll_io(&mut self, cx: &mut Context) -> Poll<Next> {
        let next = self.poll_next(cx);
        self.update_charge();
        if next.is_pending() {
            self.busy = Duration::ZERO;
        }
        next
    }

    fn poll_next(&mut self, cx: &mut Context) -> Poll<Next> {
        if self.node.keyspace.alarm.is_raised() {
            return Poll::Ready(Next::Close);
        }
        self.session.client.wake_on_news(cx);
        if self.session.client.has_mail() && self.out.has_room() {
            self.session.client.collect_mail(&mut self.out);
        }
        if self.session.client.is_killed() {
            // One try, so that a stopping server's clients get what is ready for them.
            if !self.session.client.overflowed() {
                _ = self.poll_send(cx);
            }
            return Poll::Ready(Next::Close);
        }
        let sent = self.poll_send(cx);
        self.check_output_limit();
        let can_run = self.has_requests && !self.session.is_closing();
        if matches!(sent, Poll::Ready(Next::Yield)) || self.busy > TIME_SLICE {
            return Poll::Ready(Next::Yield);
        }
        if self.pause.is_some() {
            return self.poll_paused(cx);
        }
        let Session { client, pending, .. } = &self.session;
        if pending.lets_mail_pass && self.out.is_waiting() && client.has_mail() {
            self.out.write_ahead(|out| client.collect_mail(out));
            return Poll::Ready(Next::Yield);
        }
        let has_room = self.out.has_room() && self.session.pending.grant.is_none();
        if has_room && (can_run || self.session.client.has_mail()) {
            return Poll::Ready(if can_run { Next::Run } else { Next::Yield });
        }
        if self.session.is_closing() || self.input_ended {
            let is_abandoned = self.session.pending.waits_for_replicas && self.out.is_waiting();
            let is_done = sent.is_ready() || (self.input_ended && is_abandoned);
            return if is_done { Poll::Ready(Next::Close) } else { Poll::Pending };
        }
        // Reading goes on while replies wait: clients send a whole pipeline before they read.
        self.poll_receive(cx).map(|()| if has_room { Next::Run } else { Next::Yield })
    }

    /// What a client has sent never runs if it leaves during a pause.
    fn poll_paused(&mut self, cx: &mut Context) -> Poll<Next> {
        if self.input_ended {
            return Poll::Ready(Next::Close);
        }
        let may_read = self.session.login.is_trusted() || self.input.len() < UNAUTHENTICATED_BUFFER;
        if may_read && self.poll_receive(cx).is_ready() {
            return Poll::Ready(Next::Yield);
        }
        self.pause.take_if(|pause| pause.as_mut().poll(cx).is_ready());
        let has_mail = self.session.client.has_mail() && self.out.has_room();
        if self.pause.is_none() || has_mail { Poll::Ready(Next::Yield) } else { Poll::Pending }
    }

    /// Ready with `Run` once everything is sent.
    fn poll_send(&mut self, cx: &mut Context) -> Poll<Next> {
        loop {
            if self.output_ended {
                self.out.discard();
            }
            let written = match std::task::ready!(self.out.poll_chunk(cx)) {
                Chunk::Produced => return Poll::Ready(Next::Yield),
                Chunk::Idle if self.output_ended => return Poll::Ready(Next::Run),
                Chunk::Idle => return Pin::new(&mut self.socket).poll_flush(cx).map(|_| Next::Run),
                Chunk::Bytes(_) if self.output_ended => continue,
                Chunk::Bytes(bytes) => {
                    std::task::ready!(Pin::new(&mut self.socket).poll_write(cx, bytes))
                }
            };
            match written {
                Ok(count @ 1..) => {
                    self.out.consume(count);
                    self.node.clients.traffic.bytes_out.add(count as u64);
                    self.node.clients.traffic.writes.add(1);
                    self.has_sent = true;
                }
                _ => self.output_ended = true,
            }
        }
    }

    fn check_output_limit(&mut self) {
        let has_sent = std::mem::take(&mut self.has_sent);
        if has_sent {
            (self.stalled, self.kept) = (0, 0);
        }
        if self.session.client.take_review() {
            self.review_output();
        }
        let (session, held) = (&mut self.session, self.out.held() + self.kept);
        session.client.output_bytes.store(held, Relaxed);
        session.client.is_waiting.store(self.out.is_waiting() || self.pause.is_some(), Relaxed);
        // A client that has waited for its reply, or takes a long one slowly, is not idle.
        if has_sent && session.config.timeout > 0 {
            session.client.status.lock().active = session.client.connected.elapsed();
        }
        if self.out.is_idle() {
            session.pending.grant = None;
            return;
        }
        let limit = session.class().output_limit(&session.config).hard;
        if held > if session.login.is_trusted() { limit } else { UNAUTHENTICATED_BUFFER } {
            session.client.overflow();
        }
    }

    /// A long reply costs little while it is being read. Once it is not, what it keeps counts.
    #[cold]
    fn review_output(&mut self) {
        if self.out.is_waiting() {
            return;
        }
        self.stalled = self.stalled.saturating_add(1);
        // The first review may come just after a byte was sent.
        if self.stalled == 1 {
            return;
        }
        self.kept = tokio::task::block_in_place(|| self.out.kept());
        let keeps_memory = self.out.has_streams() || self.out.held() > LARGE_REPLY;
        let is_stalled = self.stalled > STALLED_REVIEWS && !self.session.modes.is_kept;
        let blocks_others =
            matches!(self.session.pending.grant, Some(MemoryGrant::Overdraft { .. }));
        let is_in_the_way =
            blocks_others || (keeps_memory && self.node.keyspace.budget.is_strained());
        if is_stalled && is_in_the_way {
            self.session.client.overflow();
        }
    }

    fn poll_receive(&mut self, cx: &mut Context) -> Poll<()> {
        if !self.input.try_reclaim(self.read_bytes) {
            self.input_capacity = self.input.len() + self.read_bytes.max(self.input.len());
            let mut larger = BytesMut::with_capacity(self.input_capacity);
            larger.extend_from_slice(&self.input);
            self.input = larger;
        }
        let Poll::Ready(result) = pin!(self.socket.read_buf(&mut self.input)).poll(cx) else {
            if self.input.is_empty() {
                // An idle connection holds no buffer.
                (self.input, self.input_capacity) = Default::default();
            }
            return Poll::Pending;
        };
        let count = result.unwrap_or(0);
        self.read_bytes = (count * 4).clamp(READ_BYTES, MAX_READ_BYTES);
        self.input_ended = count == 0;
        self.has_requests = true;
        let (traffic, session) = (&self.node.clients.traffic, &mut self.session);
        traffic.bytes_in.add(count as u64);
        traffic.reads.add(1);
        // A client may send its password and a long pipeline in one go.
        let is_unauthenticated = !session.login.is_trusted() && !self.out.has_room();
        let limit = if is_unauthenticated {
            UNAUTHENTICATED_BUFFER
        } else {
            session.config.query_buffer_limit
        };
        if self.input.len() + self.parser.heap_bytes() > limit {
            let address = &session.client.peer.address;
            tracing::warn!("Closed client {address}: it passed client-query-buffer-limit");
            traffic.input_limit_hits.add(1);
            (self.input, self.input_capacity, self.parser) = Default::default();
            session.fail(&self.node, CommandError::InputLimit, &mut self.out);
            session.client.kill();
        }
        Poll::Ready(())
    }
}

impl<S> Drop for Connection<S> {
    fn drop(&mut self) {
        self.session.release(&self.node);
    }
}

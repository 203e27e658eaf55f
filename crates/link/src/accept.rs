//! The upper end of a link: it stores the batches that come up, and sends commands down.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use gridseal_api::v1::downward::Content;
use gridseal_api::v1::link_service_server::{LinkService, LinkServiceServer};
use gridseal_api::v1::{
    Batch, BatchProgress, Downward, MeterReceipt, MeterReceipts, OpenLinkRequest, OpenLinkResponse,
    Receipt, RoutedCommands, Withdrawal, WithdrawalAnswer, Withdrawals,
};
use gridseal_api::{Error, Result, time};
use gridseal_client::Peer;
use gridseal_protocol::link::{Hello, Opener, Sealer};
use gridseal_protocol::{Purpose, Serial};
use gridseal_runtime::directory::{Directory, METERS};
use gridseal_runtime::server::{self, Reply};
use gridseal_runtime::{Node, Outlet, ResponseStream};
use gridseal_store::{Span, Txn};
use prost::Message;
use tokio::sync::{Mutex, mpsc};
use tonic::{Request, Response, Streaming};

use crate::arrivals::{Arrivals, NoticeArrivals};
use crate::mailbox::{self, Mailbox, PENDING};
use crate::withdrawals::{self, AWAITED, Verdict};
use crate::{COMMANDS_PER_MESSAGE, COMMANDS_PER_PAGE, HANDSHAKE_TIMEOUT, REST_FACTOR};

/// While a batch is arriving, the sender is told so this often.
const PROGRESS_INTERVAL: Duration = Duration::from_secs(5);
/// A slow link makes a look for commands long too, and a withdrawal must not wait for that.
const LONGEST_REST: Duration = Duration::from_secs(5);
const RECEIPTS_PER_MESSAGE: usize = 200;

/// What a service does with the batches that come up to it.
pub trait Intake: Send + Sync + 'static {
    /// Makes what it accepts of `batch` durable, and returns the positions of the deliveries that it refuses.
    fn store_batch(
        &self,
        from: &str,
        batch: Batch,
    ) -> impl Future<Output = Result<Vec<u32>>> + Send;

    /// Is told what is known of a withdrawal, in the transaction that takes in an answer to it.
    fn note_verdict(_: &mut Txn, _: &Withdrawal, _: Verdict) -> Result<()> {
        Ok(())
    }
}

pub fn server(
    node: &Node,
    directory: &Directory,
    mailbox: &Mailbox,
    intake: impl Intake,
) -> NoticeArrivals<LinkServiceServer<impl LinkService>> {
    NoticeArrivals(LinkServiceServer::new(Links(Arc::new(Shared {
        node: node.clone(),
        directory: directory.clone(),
        mailbox: mailbox.clone(),
        intake,
    }))))
}

struct Links<I>(Arc<Shared<I>>);

struct Shared<I> {
    node: Node,
    directory: Directory,
    mailbox: Mailbox,
    intake: I,
}

#[tonic::async_trait]
impl<I: Intake> LinkService for Links<I> {
    type OpenLinkStream = ResponseStream<OpenLinkResponse>;

    async fn open_link(
        &self,
        request: Request<Streaming<OpenLinkRequest>>,
    ) -> Reply<Self::OpenLinkStream> {
        let (peer, shared) = (server::caller(&request)?, self.0.clone());
        Ok(Response::new(self.0.node.stream(|outlet| async move {
            let frames = Frames {
                arrivals: request.extensions().get().cloned().unwrap_or_default(),
                stream: request.into_inner(),
            };
            let outcome = shared.serve(&peer, frames, outlet).await;
            tracing::debug!(%peer, cause = outcome.as_ref().err().map(ToString::to_string), "a link closed");
            outcome
        })))
    }
}

struct Frames {
    stream: Streaming<OpenLinkRequest>,
    arrivals: Arrivals,
}

impl Frames {
    async fn next(&mut self) -> Result<Vec<u8>> {
        let message = self
            .stream
            .message()
            .await
            .map_err(|status| Error::Unavailable(status.message().to_owned()))?;
        message
            .map(|message| message.frame)
            .ok_or_else(|| Error::Unavailable("the link was closed".into()))
    }

    /// Like `next`, and meanwhile tells the sender whenever more of the frame has arrived.
    async fn next_reporting(&mut self, down: &Downlink) -> Result<Vec<u8>> {
        let arrivals = self.arrivals.clone();
        // What has arrived so far was the frame before.
        arrivals.any_since_last_look();
        let mut next = std::pin::pin!(self.next());
        loop {
            match tokio::time::timeout(PROGRESS_INTERVAL, &mut next).await {
                Ok(frame) => return frame,
                Err(_) if arrivals.any_since_last_look() => {
                    down.send(Content::Progress(BatchProgress {})).await?;
                }
                Err(_) => {}
            }
        }
    }
}

/// Seals and sends in one step, since frames must arrive in the order in which they were sealed.
struct Downlink(Mutex<Sealer>, Outlet<OpenLinkResponse>);

impl Downlink {
    async fn send(&self, content: Content) -> Result<()> {
        let mut sealer = self.0.lock().await;
        let frame = sealer.seal(
            &Downward {
                content: Some(content),
            }
            .encode_to_vec(),
        )?;
        self.1.send(OpenLinkResponse { frame }).await
    }
}

async fn send_receipts(mut waiting: mpsc::Receiver<MeterReceipt>, down: &Downlink) -> Result<()> {
    loop {
        let mut receipts = Vec::new();
        if waiting.recv_many(&mut receipts, RECEIPTS_PER_MESSAGE).await == 0 {
            // A newer link from the same station gets them now.
            return std::future::pending().await;
        }
        let message = MeterReceipts { receipts };
        down.send(Content::MeterReceipts(message)).await?;
    }
}

impl<I: Intake> Shared<I> {
    async fn serve(
        &self,
        peer: &Peer,
        mut frames: Frames,
        outlet: Outlet<OpenLinkResponse>,
    ) -> Result<()> {
        let handshake = tokio::time::timeout(
            HANDSHAKE_TIMEOUT,
            self.handshake(peer, &mut frames, &outlet),
        )
        .await;
        let (serial, sealer, opener, first) = handshake
            .map_err(|_| Error::Unavailable("the link's handshake took too long".into()))??;
        let lifetime = Duration::from_secs(sealer.renew_at().saturating_sub(time::now()));
        let down = Downlink(Mutex::new(sealer), outlet);
        let receipts = self.mailbox.receipts.subscribe(&peer.name);
        // The other end waits only so long for this receipt, so no command may get ahead of it.
        self.store_and_confirm(peer, &first, &down).await?;
        let mut services = self.directory.updates();
        tokio::select! {
            outcome = self.receive_batches(peer, frames, opener, &down) => outcome,
            outcome = self.offer_commands(peer, &down) => outcome,
            outcome = send_receipts(receipts, &down) => outcome,
            () = tokio::time::sleep(lifetime) => Ok(()),
            () = self.node.revocations().until_revoked(serial) => Err(crate::revoked()),
            // The registry's mark comes before the CA's list, and also while the CA is away.
            _ = services.wait_for(|services| services.get(&peer.name).is_some_and(|service| service.revoked)) => Err(crate::revoked()),
        }
    }

    async fn handshake(
        &self,
        peer: &Peer,
        frames: &mut Frames,
        outlet: &Outlet<OpenLinkResponse>,
    ) -> Result<(Serial, Sealer, Opener, Vec<u8>)> {
        let hello = Hello::parse(&frames.next().await?)?;
        crate::check_peer(&self.node, hello.certificate(), peer.role, &peer.name)?;
        if self
            .directory
            .service(&peer.name)
            .is_some_and(|service| service.revoked)
        {
            return Err(crate::revoked());
        }
        let (identity, serial) = (self.node.identity(), hello.certificate().serial());
        let (pending, welcome) = hello.accept(
            identity.credential(Purpose::Link)?,
            &identity.trust.issuing_key_of(serial)?,
            time::now(),
            &mut rand::rng(),
        )?;
        outlet.send(OpenLinkResponse { frame: welcome }).await?;
        let (sealer, opener, first) = pending.confirm(&frames.next().await?)?;
        Ok((serial, sealer, opener, first))
    }

    async fn receive_batches(
        &self,
        peer: &Peer,
        mut frames: Frames,
        mut opener: Opener,
        down: &Downlink,
    ) -> Result<()> {
        loop {
            let batch = opener.open(&frames.next_reporting(down).await?)?;
            self.store_and_confirm(peer, &batch, down).await?;
        }
    }

    async fn store_and_confirm(&self, peer: &Peer, batch: &[u8], down: &Downlink) -> Result<()> {
        let batch: Batch = crate::decode(batch)?;
        if !batch.answers.is_empty() {
            return self.note_answers(peer, batch.answers).await;
        }
        let refused = self.intake.store_batch(&peer.name, batch).await?;
        down.send(Content::Receipt(Receipt { refused })).await
    }

    async fn note_answers(&self, peer: &Peer, answers: Vec<WithdrawalAnswer>) -> Result<()> {
        let below = peer.name.clone();
        let noted = self.node.store().write(move |txn| {
            txn.use_reserve();
            for answer in &answers {
                if let Some((command, verdict)) = withdrawals::note_answer(txn, &below, answer)? {
                    I::note_verdict(txn, &command, verdict)?;
                }
            }
            Ok(())
        });
        noted.await
    }

    /// Sends each command and each withdrawal once on each link. A new link gets them all again, so
    /// none needs an ack. Withdrawals go first, since a command may supersede one of theirs.
    async fn offer_commands(&self, peer: &Peer, down: &Downlink) -> Result<()> {
        let (mut arrivals, mut withdrawals, mut moves) = (
            self.mailbox.arrivals.subscribe(),
            self.mailbox.withdrawals.subscribe(),
            self.directory.updates(),
        );
        let (mut withdrawn, mut offered) = (Keys::new(), Keys::new());
        let mut may_have_commands = true;
        loop {
            let began = Instant::now();
            withdrawn = self.send_withdrawals(peer, down, &withdrawn).await?;
            if may_have_commands {
                offered = self
                    .send_commands(peer, down, &offered, &mut withdrawals, &mut withdrawn)
                    .await?;
            }
            tokio::time::sleep(LONGEST_REST.min(began.elapsed() * REST_FACTOR)).await;
            may_have_commands = tokio::select! {
                biased;
                _ = arrivals.changed() => true,
                _ = moves.changed() => true,
                _ = withdrawals.changed() => false,
            };
        }
    }

    /// Sends those that `peer` has yet to answer, but for `sent`, and returns them all.
    async fn send_withdrawals(&self, peer: &Peer, down: &Downlink, sent: &Keys) -> Result<Keys> {
        let (mut rest, mut awaited) = (Some(Span::of(&peer.name)), Keys::new());
        while let Some(span) = rest {
            let scan = move |txn: &Txn| txn.scan(&AWAITED, span, COMMANDS_PER_PAGE);
            let page = self.node.store().read(scan).await?;
            rest = rest_of(Span::of(&peer.name), &page);
            let mut new = Vec::new();
            for (key, command) in page {
                if !sent.contains(&key) && time::now() < command.expires {
                    new.push(command);
                }
                awaited.insert(key);
            }
            for withdrawals in new.chunks(COMMANDS_PER_MESSAGE).map(<[_]>::to_vec) {
                down.send(Content::Withdrawals(Withdrawals { withdrawals }))
                    .await?;
            }
        }
        Ok(awaited)
    }

    /// Sends those whose way leads through `peer`, but for `sent`, and returns them all. On a slow link
    /// that takes long, so new withdrawals go between its pages.
    async fn send_commands(
        &self,
        peer: &Peer,
        down: &Downlink,
        sent: &Keys,
        withdrawals: &mut tokio::sync::watch::Receiver<()>,
        withdrawn: &mut Keys,
    ) -> Result<Keys> {
        let store = self.node.store();
        let (mut rest, mut pending) = (Some(Span::all()), Keys::new());
        while let Some(span) = rest {
            let (node, below) = (self.node.clone(), peer.name.clone());
            let mut keys;
            (keys, rest) = store
                .read(move |txn| commands_for(txn, &node, &below, span))
                .await?;
            pending.extend(keys.iter().cloned());
            keys.retain(|key| !sent.contains(key));
            if keys.is_empty() {
                continue;
            }
            if withdrawals.has_changed().unwrap_or(false) {
                withdrawals.mark_unchanged();
                *withdrawn = self.send_withdrawals(peer, down, withdrawn).await?;
            }
            let below = peer.name.clone();
            let noted = store.write(move |txn| {
                let offer = |key: &Vec<u8>| mailbox::begin_offer(txn, key, &below).transpose();
                keys.iter().filter_map(offer).collect::<Result<Vec<_>>>()
            });
            let new = noted.await?;
            for commands in new.chunks(COMMANDS_PER_MESSAGE).map(<[_]>::to_vec) {
                down.send(Content::Commands(RoutedCommands { commands }))
                    .await?;
            }
        }
        Ok(pending)
    }
}

type Keys = HashSet<Vec<u8>>;

/// What is left of `span` after `page`, if anything may be.
fn rest_of<V>(span: Span, page: &[(Vec<u8>, V)]) -> Option<Span> {
    let last = page.last().filter(|_| page.len() == COMMANDS_PER_PAGE);
    last.map(|(key, _)| span.after(key))
}

/// The keys of a page of the commands whose way leads through `below`, and the span that is left.
fn commands_for(
    txn: &Txn,
    node: &Node,
    below: &str,
    span: Span,
) -> Result<(Vec<Vec<u8>>, Option<Span>)> {
    let page = txn.scan(&PENDING, span, COMMANDS_PER_PAGE)?;
    let rest = rest_of(Span::all(), &page);
    let (identity, mut selected) = (node.identity(), Vec::new());
    for (key, held) in page {
        let placement = txn
            .get(&METERS, &held.meter)?
            .and_then(|entry| entry.placement);
        if placement.is_some_and(|placement| placement.has_hop(below, identity.name()))
            && mailbox::live(&held.signed, node.revocations()).is_some()
        {
            selected.push(key);
        }
    }
    Ok((selected, rest))
}

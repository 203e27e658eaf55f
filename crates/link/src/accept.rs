//! The upper end of a link.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use gridseal_api::v1::downward::Content;
use gridseal_api::v1::link_service_server::{LinkService, LinkServiceServer};
use gridseal_api::v1::{
    Batch, Downward, OpenLinkRequest, OpenLinkResponse, Receipt, RoutedCommand, RoutedCommands,
};
use gridseal_api::{Error, Result, time};
use gridseal_protocol::link::{Hello, Opener, Sealer};
use gridseal_protocol::{Purpose, Serial};
use gridseal_runtime::directory::{Directory, METERS};
use gridseal_runtime::server::{self, Reply};
use gridseal_runtime::{Node, Outlet, Peer, ResponseStream};
use gridseal_store::{Span, Txn};
use prost::Message;
use tokio::sync::Mutex;
use tonic::{Request, Response, Streaming};

use crate::mailbox::{self, Mailbox, PENDING};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
const COMMANDS_PER_MESSAGE: usize = 1000;
/// Each look for new commands reads all that wait, so it is followed by this many times its own length of rest.
const REST_FACTOR: u32 = 4;

/// What a service does with the batches that come up to it.
pub trait Intake: Send + Sync + 'static {
    /// Makes what it takes of `batch` durable, and returns the positions of the rest.
    fn take(&self, from: &str, batch: Batch) -> impl Future<Output = Result<Vec<u32>>> + Send;
}

pub fn server(
    node: &Node,
    directory: &Directory,
    mailbox: &Mailbox,
    intake: impl Intake,
) -> LinkServiceServer<impl LinkService> {
    LinkServiceServer::new(Links(Arc::new(Shared {
        node: node.clone(),
        directory: directory.clone(),
        mailbox: mailbox.clone(),
        intake,
    })))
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
            let outcome = shared.serve(&peer, Frames(request.into_inner()), outlet).await;
            tracing::debug!(%peer, cause = outcome.as_ref().err().map(ToString::to_string), "a link closed");
            outcome
        })))
    }
}

struct Frames(Streaming<OpenLinkRequest>);

impl Frames {
    async fn next(&mut self) -> Result<Vec<u8>> {
        let message = self
            .0
            .message()
            .await
            .map_err(|status| Error::Unavailable(status.message().to_owned()))?;
        message
            .map(|message| message.frame)
            .ok_or_else(|| Error::Unavailable("the link was closed".into()))
    }
}

/// Seals and sends in one step, since frames must arrive in the order in which they were sealed.
struct Down(Mutex<Sealer>, Outlet<OpenLinkResponse>);

impl Down {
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
        let down = Down(Mutex::new(sealer), outlet);
        let mut services = self.directory.updates();
        tokio::select! {
            outcome = self.take_batches(peer, frames, opener, first, &down) => outcome,
            outcome = self.offer_commands(peer, &down) => outcome,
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
            &identity.anchors.issuing_key,
            time::now(),
            &mut rand::rng(),
        )?;
        outlet.send(OpenLinkResponse { frame: welcome }).await?;
        let (sealer, opener, first) = pending.confirm(&frames.next().await?)?;
        Ok((serial, sealer, opener, first))
    }

    async fn take_batches(
        &self,
        peer: &Peer,
        mut frames: Frames,
        mut opener: Opener,
        mut batch: Vec<u8>,
        down: &Down,
    ) -> Result<()> {
        loop {
            let refused = self.intake.take(&peer.name, crate::decode(&batch)?).await?;
            down.send(Content::Receipt(Receipt { refused })).await?;
            batch = opener.open(&frames.next().await?)?;
        }
    }

    /// Sends each command once on each link. A new link gets them all again, so none needs an ack.
    async fn offer_commands(&self, peer: &Peer, down: &Down) -> Result<()> {
        let (mut arrivals, mut moves) =
            (self.mailbox.arrivals.subscribe(), self.directory.updates());
        let mut sent = HashSet::new();
        loop {
            let began = Instant::now();
            let (mut rest, mut still_pending) = (Some(Span::all()), HashSet::new());
            while let Some(span) = rest {
                let (node, below) = (self.node.clone(), peer.name.clone());
                let page;
                (page, rest) = self
                    .node
                    .store()
                    .read(move |txn| commands_for(txn, &node, &below, span))
                    .await?;
                still_pending.extend(page.iter().map(|(key, _)| key.clone()));
                let commands: Vec<_> = page
                    .into_iter()
                    .filter(|(key, _)| !sent.contains(key))
                    .map(|(_, command)| command)
                    .collect();
                if !commands.is_empty() {
                    down.send(Content::Commands(RoutedCommands { commands }))
                        .await?;
                }
            }
            sent = still_pending;
            tokio::time::sleep(began.elapsed() * REST_FACTOR).await;
            tokio::select! {
                _ = arrivals.changed() => {}
                _ = moves.changed() => {}
            }
        }
    }
}

type Keyed = Vec<(Vec<u8>, RoutedCommand)>;

/// A page of the commands whose way leads through `below`, and the span that is left.
fn commands_for(txn: &Txn, node: &Node, below: &str, span: Span) -> Result<(Keyed, Option<Span>)> {
    let page = txn.scan(&PENDING, span, COMMANDS_PER_MESSAGE)?;
    let rest = page
        .last()
        .filter(|_| page.len() == COMMANDS_PER_MESSAGE)
        .map(|(key, _)| Span::all().after(key));
    let (identity, mut selected) = (node.identity(), Vec::new());
    for (key, routed) in page {
        let placement = txn
            .get(&METERS, &routed.meter)?
            .and_then(|entry| entry.placement);
        if placement.is_some_and(|placement| placement.has_hop(below, identity.name()))
            && mailbox::live(&routed, node.revocations()).is_some()
        {
            selected.push((key, routed));
        }
    }
    Ok((selected, rest))
}

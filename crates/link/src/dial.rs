//! The lower end of a link: it sends batches up, and holds the commands that come down.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use gridseal_api::v1::downward::Content;
use gridseal_api::v1::link_service_client::LinkServiceClient;
use gridseal_api::v1::{
    Batch, Downward, OpenLinkRequest, OpenLinkResponse, RoutedCommand, ServiceEntry,
};
use gridseal_api::{Error, time};
use gridseal_client::Target;
use gridseal_protocol::Purpose;
use gridseal_protocol::link::{Initiator, Opener, Sealer, Welcome};
use gridseal_runtime::Node;
use gridseal_runtime::directory::{Directory, METERS};
use gridseal_store::Txn;
use parking_lot::Mutex;
use prost::Message;
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout_at};
use tokio_stream::wrappers::ReceiverStream;
use tonic::Streaming;

use crate::HANDSHAKE_TIMEOUT;
use crate::answers::Answers;
use crate::mailbox::{self, Mailbox};

/// A batch may take any time, as long as the other end is never silent for this long.
const SILENCE_TIMEOUT: Duration = Duration::from_secs(60);
/// Commands that were skipped are asked for again when the directory changes, or after this long.
const REOFFER: Duration = Duration::from_secs(60);

/// The way up, which batches share with the answers to withdrawals.
pub(crate) struct Upward {
    sealer: Mutex<Sealer>,
    frames: mpsc::Sender<OpenLinkRequest>,
}

impl Upward {
    /// Seals and queues in one step, since frames must arrive in the order in which they were sealed.
    /// On a link that has ended it does nothing: the listener has the cause.
    pub(crate) async fn send(&self, batch: &Batch) -> Result<()> {
        if let Ok(place) = self.frames.reserve().await {
            let mut sealer = self.sealer.lock();
            let frame = sealer.seal(&batch.encode_to_vec())?;
            place.send(OpenLinkRequest { frame });
        }
        Ok(())
    }
}

/// An open link to the service above. Commands that come down it go into the mailbox by themselves.
pub struct Uplink {
    up: Arc<Upward>,
    receipts: mpsc::Receiver<Vec<u32>>,
    /// Is marked as changed by everything that comes down.
    heard: watch::Receiver<()>,
    round_trip: Duration,
    /// One task, which ends with the link.
    listener: JoinSet<Result<()>>,
}

impl Uplink {
    pub async fn open(
        node: &Node,
        directory: &Directory,
        mailbox: &Mailbox,
        above: &ServiceEntry,
    ) -> Result<Self> {
        let opening = tokio::time::timeout(
            HANDSHAKE_TIMEOUT,
            Self::handshake(node, directory, mailbox, above),
        );
        opening
            .await
            .context("the link's handshake took too long")?
    }

    async fn handshake(
        node: &Node,
        directory: &Directory,
        mailbox: &Mailbox,
        above: &ServiceEntry,
    ) -> Result<Self> {
        let channel = node
            .dialer()
            .connect(&Target::named(above.role(), &above.name, &above.address))
            .await?;
        let identity = node.identity();
        let initiator = Initiator::new(
            identity.credential(Purpose::Link)?,
            &above.name,
            time::now(),
            &mut rand::rng(),
        )?;
        let (frames, outgoing) = mpsc::channel(1);
        frames
            .send(OpenLinkRequest {
                frame: initiator.hello().to_vec(),
            })
            .await?;
        let mut incoming = LinkServiceClient::new(channel)
            .open_link(ReceiverStream::new(outgoing))
            .await?
            .into_inner();

        let welcome = Welcome::parse(&next(&mut incoming).await?)?;
        crate::check_peer(node, welcome.certificate(), above.role(), &above.name)?;
        let serial = welcome.certificate().serial();
        let (sealer, opener) = initiator.finish(
            welcome,
            &identity.trust.issuing_key_of(serial)?,
            time::now(),
        )?;

        let (receipt_sender, receipts) = mpsc::channel(1);
        let (heard_sender, heard) = watch::channel(());
        let listener = Listener {
            heard: heard_sender,
            node: node.clone(),
            directory: directory.clone(),
            mailbox: mailbox.clone(),
            above: above.name.clone(),
            answers: Answers::new(node, mailbox, &above.name),
        };
        let up = Arc::new(Upward {
            sealer: Mutex::new(sealer),
            frames,
        });
        let for_answers = up.clone();
        let mut tasks = JoinSet::new();
        tasks.spawn(async move {
            tokio::select! {
                outcome = listener.run(incoming, opener, receipt_sender) => outcome,
                Err(error) = listener.answers.send(&listener.directory, &for_answers) => Err(error),
                () = listener.node.revocations().until_revoked(serial) => Err(crate::revoked().into()),
            }
        });
        let mut link = Self {
            up,
            receipts,
            heard,
            round_trip: Duration::MAX,
            listener: tasks,
        };
        // The link is pending at the other end until a batch opens.
        link.send(&Batch::default()).await?;
        Ok(link)
    }

    /// Returns once the batch is on disk above, but for the deliveries at the returned positions.
    pub async fn send(&mut self, batch: &Batch) -> Result<Vec<u32>> {
        let began = Instant::now();
        let exchange = async {
            self.up.send(batch).await?;
            anyhow::Ok(self.receipts.recv().await)
        };
        let silence = async {
            let heard = &mut self.heard;
            while let Ok(Ok(())) = tokio::time::timeout(SILENCE_TIMEOUT, heard.changed()).await {}
            // A link that has ended is not silent, and has a cause of its own.
            if heard.has_changed().is_err() {
                std::future::pending::<()>().await;
            }
        };
        let receipt = tokio::select! {
            receipt = exchange => receipt?,
            () = silence => bail!("a batch made no progress for {} seconds", SILENCE_TIMEOUT.as_secs()),
        };
        let Some(refused) = receipt else {
            return Err(self.closed().await);
        };
        self.round_trip = self.round_trip.min(began.elapsed());
        Ok(refused)
    }

    /// The least time that any batch has taken on this link, the empty first one included.
    pub fn round_trip(&self) -> Duration {
        self.round_trip
    }

    /// Whether its keys have served their time.
    pub fn needs_renewal(&self) -> bool {
        self.up.sealer.lock().needs_renewal(time::now())
    }

    /// Waits until the link ends, and says why.
    pub async fn closed(&mut self) -> anyhow::Error {
        match self.listener.join_next().await {
            Some(Ok(Err(error))) => error,
            _ => anyhow::anyhow!("the link was closed"),
        }
    }
}

async fn next(incoming: &mut Streaming<OpenLinkResponse>) -> Result<Vec<u8>> {
    Ok(incoming
        .message()
        .await?
        .context("the link was closed")?
        .frame)
}

struct Listener {
    node: Node,
    directory: Directory,
    mailbox: Mailbox,
    above: String,
    answers: Answers,
    heard: watch::Sender<()>,
}

impl Listener {
    async fn run(
        &self,
        mut incoming: Streaming<OpenLinkResponse>,
        mut opener: Opener,
        receipts: mpsc::Sender<Vec<u32>>,
    ) -> Result<()> {
        let (mut updates, mut skipped_at) = (self.directory.updates(), None);
        loop {
            let frame = tokio::select! {
                frame = next(&mut incoming) => frame?,
                _ = timeout_at(skipped_at.unwrap_or_else(Instant::now) + REOFFER, updates.changed()), if skipped_at.is_some() => {
                    bail!("reopening it, to be offered again the commands that could not be held here")
                }
            };
            let message = crate::decode::<Downward>(&opener.open(&frame)?)?;
            self.heard.send_replace(());
            match message.content {
                Some(Content::Receipt(receipt)) => receipts.send(receipt.refused).await?,
                Some(Content::Commands(routed)) => {
                    if skipped_at.is_none() {
                        updates.mark_unchanged();
                    }
                    let (node, above) = (self.node.clone(), self.above.clone());
                    let meters: Vec<_> =
                        routed.commands.iter().map(|it| it.meter.clone()).collect();
                    if !self
                        .node
                        .store()
                        .write(move |txn| hold(txn, &node, &above, &routed.commands))
                        .await?
                    {
                        skipped_at.get_or_insert_with(Instant::now);
                    }
                    self.mailbox.announce();
                    self.ring(&meters);
                }
                Some(Content::MeterReceipts(message)) => {
                    let (identity, down) = (self.node.identity(), &self.mailbox.receipts);
                    let hop = (identity.name(), self.above.as_str());
                    let meters: Vec<_> =
                        message.receipts.iter().map(|it| it.meter.clone()).collect();
                    (self.node.store()).peek(|txn| down.pass_down(txn, hop, message.receipts))?;
                    self.ring(&meters);
                }
                Some(Content::Withdrawals(it)) => self.answers.take(it.withdrawals).await?,
                Some(Content::Progress(_)) | None => {}
            }
        }
    }

    fn ring(&self, meters: &[String]) {
        for meter in meters {
            self.mailbox.doorbells.ring(meter);
        }
    }
}

/// Holds the commands for meters that `above` is above, and says whether that was all of them.
fn hold(
    txn: &mut Txn,
    node: &Node,
    above: &str,
    commands: &[RoutedCommand],
) -> Result<bool, Error> {
    // Failing here would close the link that a full disk needs in order to drain.
    txn.use_reserve();
    let (identity, mut all) = (node.identity(), true);
    for routed in commands {
        let placement = txn
            .get(&METERS, &routed.meter)?
            .and_then(|entry| entry.placement);
        if !placement.is_some_and(|placement| placement.has_hop(identity.name(), above)) {
            all = false;
        } else if let Some(command) = mailbox::live(&routed.signed, node.revocations()) {
            match mailbox::put(txn, above, &routed.meter, &command) {
                Err(Error::Full(_)) => all = false,
                held => held?,
            }
        }
    }
    Ok(all)
}

//! The calls that send, approve, cancel and list commands.

use gridseal_api::paging::Page;
use gridseal_api::v1::command_service_server::CommandService;
use gridseal_api::v1::*;
use gridseal_api::{Error, names};
use gridseal_runtime::server::{Reply, attributed, caller};
use gridseal_store::Span;
use tonic::{Request, Response};

use super::{COMMANDS, as_of_now, command_key};
use crate::Provider;

#[tonic::async_trait]
impl CommandService for Provider {
    async fn send_command(
        &self,
        request: Request<SendCommandRequest>,
    ) -> Reply<SendCommandResponse> {
        let (sender, request) = (caller(&request)?, request.into_inner());
        // In a task of its own, so that a caller who hangs up cannot leave a group half done.
        let sending = tokio::spawn(self.clone().send(sender, request));
        Ok(Response::new(sending.await.map_err(Error::internal)??))
    }

    async fn preview_command(
        &self,
        request: Request<PreviewCommandRequest>,
    ) -> Reply<PreviewCommandResponse> {
        let command = request.into_inner().command;
        let command = command.ok_or_else(|| Error::missing("command"))?;
        Ok(Response::new(self.preview(&command).await?))
    }

    async fn approve_commands(
        &self,
        request: Request<ApproveCommandsRequest>,
    ) -> Reply<ApproveCommandsResponse> {
        let (approver, number) = (caller(&request)?, request.get_ref().number);
        let approving = tokio::spawn(self.clone().approve(approver, number));
        let meters = approving.await.map_err(Error::internal)?? as u32;
        Ok(Response::new(ApproveCommandsResponse { meters }))
    }

    async fn cancel_commands(
        &self,
        request: Request<CancelCommandsRequest>,
    ) -> Reply<CancelCommandsResponse> {
        let (actor, request) = attributed(request)?;
        let cancelling = tokio::spawn(self.clone().cancel(actor, request));
        let numbers = Vec::from_iter(cancelling.await.map_err(Error::internal)??);
        Ok(Response::new(CancelCommandsResponse { numbers }))
    }

    async fn get_command(&self, request: Request<GetCommandRequest>) -> Reply<GetCommandResponse> {
        let GetCommandRequest { meter, number } = request.into_inner();
        let key = command_key(&meter, number);
        let command = self
            .store()
            .read(move |txn| txn.get(&COMMANDS, key))
            .await
            .map_err(Error::from)?;
        let command = command.ok_or_else(|| {
            Error::NotFound(format!(
                "the meter {} has no command {number}",
                names::quote(&meter)
            ))
        })?;
        Ok(Response::new(GetCommandResponse {
            command: Some(as_of_now(command)),
        }))
    }

    async fn list_commands(
        &self,
        request: Request<ListCommandsRequest>,
    ) -> Reply<ListCommandsResponse> {
        let ListCommandsRequest {
            meter,
            number,
            page_size,
            page_token,
        } = request.into_inner();
        let page = Page::parse(page_size, &page_token)?;
        let span = if meter.is_empty() {
            Span::all()
        } else {
            Span::of(&meter)
        };
        let select = move |command: Command| {
            (number == 0 || command.number == number).then(|| as_of_now(command))
        };
        let (commands, next_page_token) = self
            .store()
            .read(move |txn| txn.page(&COMMANDS, span, &page, select))
            .await?;
        Ok(Response::new(ListCommandsResponse {
            commands,
            next_page_token,
        }))
    }
}

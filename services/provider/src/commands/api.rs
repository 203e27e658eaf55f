use gridseal_api::paging::Page;
use gridseal_api::v1::command_service_server::CommandService;
use gridseal_api::v1::*;
use gridseal_api::{Error, names};
use gridseal_runtime::server::{Reply, attributed};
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
        let (sender, request) = attributed(request)?;
        // In a task of its own, so that a caller who hangs up cannot leave a group half done.
        let sending = tokio::spawn(self.clone().send(sender, request));
        Ok(Response::new(sending.await.map_err(Error::internal)??))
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
            .read(move |txn| page.scan(txn, &COMMANDS, span, select))
            .await?;
        Ok(Response::new(ListCommandsResponse {
            commands,
            next_page_token,
        }))
    }
}

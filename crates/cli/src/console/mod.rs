//! A read-only view of the fleet in a browser. The pages are made here, with the operator's own
//! credentials, so the services gain no new door. They hold no script.

mod alarms;
mod chart;
mod download;
mod energy;
mod layout;
mod meter;
mod meters;
mod overview;
mod registers;
mod status;
mod text;
mod usage;
mod window;

use std::io::Write;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Result, ensure};
use axum::Router;
use axum::extract::{Path, Request, State};
use axum::http::uri::Authority;
use axum::http::{HeaderValue, StatusCode, header};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Redirect, Response};
use axum::routing::get;
use gridseal_api::hash_secret;
use gridseal_runtime::server::bind_error;
use jiff::tz::TimeZone;
use tokio::net::TcpListener;

use crate::Connection;

const HEADERS: [(header::HeaderName, &str); 4] = [
    (
        header::CONTENT_SECURITY_POLICY,
        "default-src 'none'; style-src 'self'; img-src data:; form-action 'self'; base-uri 'none'; frame-ancestors 'none'",
    ),
    // The address holds the token.
    (header::REFERRER_POLICY, "no-referrer"),
    (header::CACHE_CONTROL, "no-store"),
    (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
];

#[derive(clap::Args)]
pub(crate) struct Options {
    /// A loopback address to serve on; port 0 takes any free one
    #[arg(long, default_value = "127.0.0.1:7480", value_name = "IP:PORT")]
    listen: SocketAddr,
    /// The zone in which days and times are shown [default: this machine's]
    #[arg(long, value_parser = gridseal_formats::parse_zone, allow_hyphen_values = true, value_name = "ZONE")]
    timezone: Option<TimeZone>,
}

/// What every page needs.
#[derive(Clone)]
struct Console {
    context: Arc<PathBuf>,
    zone: TimeZone,
}

impl Console {
    /// Anew for each page, so that certificates are renewed and an outage does not linger.
    async fn connect(&self) -> Result<Connection> {
        Connection::open(&self.context).await
    }
}

pub(crate) async fn run(options: Options, connection: &Connection) -> Result<()> {
    ensure!(
        options.listen.ip().is_loopback(),
        "the console has no TLS, so it listens on loopback only; reach it through an SSH tunnel"
    );
    let listener = TcpListener::bind(options.listen)
        .await
        .map_err(|error| bind_error(options.listen, error))?;
    let token = hex::encode(rand::random::<[u8; 16]>());
    let console = Console {
        context: Arc::new(connection.context_path().to_owned()),
        zone: options.timezone.unwrap_or_else(TimeZone::system),
    };
    let style = async || {
        (
            [(header::CONTENT_TYPE, "text/css; charset=utf-8")],
            include_str!("style.css"),
        )
    };
    // The pages' links are relative, so they need the slash.
    let add_slash = async |Path(token): Path<String>| Redirect::temporary(&format!("/{token}/"));
    let routes = Router::new()
        .route("/{token}", get(add_slash))
        .route("/{token}/", get(overview::page))
        .route("/{token}/meters", get(meters::page))
        .route("/{token}/meter", get(meter::page))
        .route("/{token}/energy", get(energy::page))
        .route("/{token}/alarms", get(alarms::page))
        .route("/{token}/readings.csv", get(download::csv))
        .route("/{token}/style.css", get(style))
        .with_state(console)
        .layer(middleware::from_fn_with_state(
            hash_secret(token.as_bytes()),
            guard,
        ));

    let stop = gridseal_process::shutdown_signal()?;
    writeln!(
        std::io::stdout(),
        "http://{}/{token}/",
        listener.local_addr()?
    )?;
    Ok(stop
        .run_until_cancelled(axum::serve(listener, routes).into_future())
        .await
        .unwrap_or(Ok(()))?)
}

/// The Host check stops a web page that points its own name at this machine.
async fn guard(State(token_hash): State<[u8; 32]>, request: Request, next: Next) -> Response {
    let host = request
        .headers()
        .get(header::HOST)
        .and_then(|host| Authority::try_from(host.as_bytes()).ok());
    let is_local = |host: &str| {
        host == "localhost"
            || host
                .trim_matches(['[', ']'])
                .parse::<IpAddr>()
                .is_ok_and(|ip| ip.is_loopback())
    };
    // Hashes are compared, so the time that it takes says nothing about the token.
    let offered = request
        .uri()
        .path()
        .split('/')
        .nth(1)
        .map(|token| hash_secret(token.as_bytes()));
    let mut response = if !host.is_some_and(|host| is_local(host.host())) {
        (
            StatusCode::FORBIDDEN,
            "This console answers only to a loopback address.\n",
        )
            .into_response()
    } else if offered != Some(token_hash) {
        (
            StatusCode::UNAUTHORIZED,
            "Open the address that `gridseal console` printed.\n",
        )
            .into_response()
    } else {
        next.run(request).await
    };
    response
        .headers_mut()
        .extend(HEADERS.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}

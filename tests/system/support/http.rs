//! Plain HTTP requests.

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

/// Makes one request, and returns the status and the body. `host` is what the Host header says.
pub(crate) async fn request(
    address: &str,
    host: &str,
    method_and_path: &str,
    body: &str,
) -> std::io::Result<(u16, String)> {
    let mut socket = BufReader::new(TcpStream::connect(address).await?);
    let version = if body.is_empty() { "1.0" } else { "1.1" };
    socket.write_all(format!("{method_and_path} HTTP/{version}\r\nHost: {host}\r\nContent-Length: {}\r\n\r\n{body}", body.len()).as_bytes()).await?;
    let mut head = String::new();
    while socket.read_line(&mut head).await? > "\r\n".len() {}
    let length = head
        .to_lowercase()
        .lines()
        .find_map(|line| line.strip_prefix("content-length:")?.trim().parse().ok());
    let mut body = String::new();
    socket
        .take(length.unwrap_or(u64::MAX))
        .read_to_string(&mut body)
        .await?;
    Ok((head.split(' ').nth(1).unwrap().parse().unwrap(), body))
}

pub(crate) async fn get(address: &str, path: &str) -> (u16, String) {
    request(address, address, &format!("GET {path}"), "")
        .await
        .unwrap()
}
